{{- $monitoring := .Values.monitoring | default dict }}
{{- if $monitoring.podMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "peerfill.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "peerfill.monitoringLabels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "peerfill.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: admin
{{- range $role := list (list "member" "member-of" "admin") (list "client" "inject" "peerfill-admin") }}
{{- $label := index $role 1 }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $.Release.Name }}-{{ first $role }}s
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "peerfill.monitoringLabels" $ | nindent 4 }}
spec:
  {{- if $.Values.watchNamespaces }}
  namespaceSelector: {matchNames: {{ toJson $.Values.watchNamespaces }}}
  {{- else }}
  namespaceSelector: {any: true}
  {{- end }}
  selector:
    matchExpressions:
      - {key: peerfill.dev/{{ $label }}, operator: Exists}
  podMetricsEndpoints:
    - port: {{ last $role }}
      relabelings:
        - {action: replace, targetLabel: role, replacement: {{ first $role }}}
        - action: replace
          targetLabel: cachecluster
          sourceLabels: [__meta_kubernetes_namespace, __meta_kubernetes_pod_label_peerfill_dev_{{ replace "-" "_" $label }}]
          separator: /
{{- end }}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ .Release.Name }}-alerts
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "peerfill.monitoringLabels" . | nindent 4 }}
spec: {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (include "peerfill.monitoringLabels" . | fromYaml) (dict "grafana_dashboard" "1") | toYaml | nindent 4 }}
data:
  peerfill.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}
