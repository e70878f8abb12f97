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
  - {apiGroups: [peerfill.dev], resources: [cacheclusters], verbs: [get, list, watch]}
  - {apiGroups: [peerfill.dev], resources: [cacheclusters/status], verbs: [patch]}
  # Nodes are read for their zones.
  - {apiGroups: [""], resources: [pods, nodes], verbs: [list, watch]}
  - {apiGroups: [""], resources: [configmaps, secrets], verbs: [get, list, watch, create, patch]}
  # These two are deleted when a spec no longer asks for them.
  - {apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ include "peerfill.webhook" . | quote }}]
    verbs: [get, list, watch, patch]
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
