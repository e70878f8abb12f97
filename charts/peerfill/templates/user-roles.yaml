{{- if dig "aggregateRoles" true .Values.AsMap }}
# Kubernetes adds these to its own view, edit and admin roles. The edit role includes view, and admin includes edit.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}-view
  labels:
    {{- include "peerfill.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [peerfill.dev]
    resources: [cacheclusters, cacheclusters/status, cacheclusters/scale]
    verbs: [get, list, watch]
---
# A CacheCluster makes the operator create only objects that the edit role may create itself, in the same namespace.
# The status is left out, since the operator trusts what it has written there.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}-edit
  labels:
    {{- include "peerfill.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [peerfill.dev], resources: [cacheclusters], verbs: [create, update, patch, delete, deletecollection]}
  - {apiGroups: [peerfill.dev], resources: [cacheclusters/scale], verbs: [update, patch]}
{{- end }}
