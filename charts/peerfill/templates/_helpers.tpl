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
{{- /* Not a namespaceSelector: AKS edits that field, and the next upgrade would conflict with its edit. */}}
{{- with .root.Values.watchNamespaces }}
matchConditions:
  - name: watched-namespaces
    expression: {{ printf "request.namespace in %s" (toJson .) | quote }}
{{- end }}
{{- /* The first release had one, and on AKS it stays. Once it leaves out a watched namespace, it must be cleared. */}}
{{- $watched := .root.Values.watchNamespaces | default (list "every namespace") }}
{{- range (lookup "admissionregistration.k8s.io/v1" .kind "" (include "peerfill.webhook" .root)).webhooks }}
{{- range dig "namespaceSelector" "matchExpressions" list . }}
{{- if and (eq .key "kubernetes.io/metadata.name") (eq .operator "In") (ne (len (uniq (concat .values $watched))) (len .values)) }}
namespaceSelector: {}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
