apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "peerfill.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "peerfill.name" . }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
rules:
  - {apiGroups: [peerfill.dev], resources: [cacheclusters], verbs: [list, watch]}
  - {apiGroups: [peerfill.dev], resources: [cacheclusters/status], verbs: [patch]}
  # Nodes are read for their zones.
  - {apiGroups: [""], resources: [pods, nodes], verbs: [list, watch]}
  - {apiGroups: [""], resources: [configmaps, services], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "peerfill.name" . }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "peerfill.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "peerfill.name" . }}
    namespace: {{ .Release.Namespace | quote }}
