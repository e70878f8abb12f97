{{- /* `helm template` would print these too, and whoever applies its output would run them. Its lookups find nothing. */}}
{{- if lookup "rbac.authorization.k8s.io/v1" "ClusterRole" "" "view" }}
{{- $namespace := first (.Values.watchNamespaces | default (list .Release.Namespace)) }}
# A ring of one, and a labelled pod that writes to it through its client. After a failure both stay, to be looked at.
apiVersion: peerfill.dev/v1
kind: CacheCluster
metadata:
  name: peerfill-test
  namespace: {{ quote $namespace }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  replicas: 1
  cache: {memory: 32Mi, shutdownGrace: 1s}
  {{- with .Values.imagePullSecrets }}
  podTemplate:
    spec:
      imagePullSecrets: {{ toJson . }}
  {{- end }}
---
apiVersion: v1
kind: Pod
metadata:
  name: peerfill-test
  namespace: {{ quote $namespace }}
  labels: {peerfill.dev/inject: peerfill-test}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext: {{- include "peerfill.podSecurity" . | nindent 4 }}
  {{- with .Values.imagePullSecrets }}
  imagePullSecrets: {{ toJson . }}
  {{- end }}
  containers:
    - name: test
      image: {{ include "peerfill.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [peerfill-operator, smoke-test]
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {cpu: 1, memory: 32Mi}
      securityContext: {{- include "peerfill.containerSecurity" . | nindent 8 }}
{{- end }}
