{{- define "peerfill.rulesForRings" -}}
- {apiGroups: [peerfill.dev], resources: [cacheclusters], verbs: [get, list, watch]}
- {apiGroups: [peerfill.dev], resources: [cacheclusters/status], verbs: [patch]}
# Members' and clients' pods are annotated to bring them new settings. A member's pod is deleted when a disk is added,
# since a StatefulSet does not replace a pod that lacks its claim.
- {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
# Claims are expanded, and kept or deleted by spec.storage.
- {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, watch, patch, delete]}
- {apiGroups: [""], resources: [configmaps, secrets], verbs: [get, list, watch, create, patch]}
# These two are deleted when a spec no longer asks for them.
- {apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
# Only a new StatefulSet can make other claims.
- {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
# Events are read for why a pod is not made or does not start.
- {apiGroups: [""], resources: [events], verbs: [list]}
# These are read for whether they would refuse a client.
- {apiGroups: [""], resources: [limitranges, resourcequotas], verbs: [list, watch]}
# `peerfill-operator check` lists workloads, and can be run in the operator's pod.
- {apiGroups: [apps], resources: [deployments, daemonsets, replicasets], verbs: [list]}
- {apiGroups: [batch], resources: [cronjobs, jobs], verbs: [list]}
{{- end }}
{{- $name := include "peerfill.name" . }}
{{- $webhook := include "peerfill.webhook" . }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "peerfill.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
rules:
  # Nodes are read for their zones.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [{{ quote $webhook }}]
    verbs: [get, list, watch, patch]
  {{- if not .Values.watchNamespaces }}
  {{- include "peerfill.rulesForRings" . | nindent 2 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
{{ include "peerfill.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "peerfill.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ quote $name }}], verbs: [get, update]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ quote $webhook }}], verbs: [get, list, watch, patch]}
  # RBAC cannot limit `create` to a name.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "peerfill.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
{{ include "peerfill.subjects" . }}
{{- range .Values.watchNamespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-rings
  namespace: {{ quote . }}
  labels: {{- include "peerfill.labels" $ | nindent 4 }}
rules: {{- include "peerfill.rulesForRings" $ | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-rings
  namespace: {{ quote . }}
  labels: {{- include "peerfill.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-rings}
{{ include "peerfill.subjects" $ }}
{{- end }}
