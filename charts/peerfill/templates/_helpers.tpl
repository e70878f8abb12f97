{{- define "peerfill.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "peerfill.webhook" -}}
{{ .Release.Name }}-webhook
{{- end }}

{{- define "peerfill.image" -}}
{{ required "set image.repository" .Values.image.repository }}:{{ required "set image.tag" .Values.image.tag | toString }}
{{- end }}

{{- define "peerfill.selector" -}}
app.kubernetes.io/name: peerfill-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "peerfill.labels" -}}
{{ include "peerfill.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "peerfill.metadata" -}}
name: {{ include "peerfill.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "peerfill.labels" . | nindent 2 }}
{{- end }}

{{- define "peerfill.monitoringLabels" -}}
{{ merge (include "peerfill.labels" . | fromYaml) (.Values.monitoring.labels | default dict) | toYaml }}
{{- end }}

{{- define "peerfill.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "peerfill.name" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}

{{- define "peerfill.podSecurity" -}}
runAsNonRoot: true
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "peerfill.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{/* What both webhooks have. The operator fills in caBundle: naming it here would have each upgrade take it out. */}}
{{- define "peerfill.webhookAt" -}}
admissionReviewVersions: [v1]
sideEffects: None
clientConfig:
  service:
    name: {{ include "peerfill.webhook" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
    path: {{ .path }}
{{- with .root.Values.watchNamespaces }}
namespaceSelector:
  matchExpressions:
    - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
{{- end }}
{{- end }}
