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
