apiVersion: v1
kind: Service
metadata:
  name: {{ include "peerfill.webhook" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
spec:
  selector: {{- include "peerfill.selector" . | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: webhook}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "peerfill.webhook" . }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
webhooks:
  - name: inject.peerfill.dev
    {{- include "peerfill.webhookAt" (dict "root" . "kind" "MutatingWebhookConfiguration" "path" "/inject") | nindent 4 }}
    objectSelector:
      matchExpressions:
        - {key: peerfill.dev/inject, operator: Exists}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE], scope: Namespaced}
    failurePolicy: {{ .Values.webhook.failurePolicy }}
    # So that a container which another webhook adds is told PEERFILL_URL too.
    reinvocationPolicy: IfNeeded
    timeoutSeconds: 10
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: {{ include "peerfill.webhook" . }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
webhooks:
  - name: validate.peerfill.dev
    {{- include "peerfill.webhookAt" (dict "root" . "kind" "ValidatingWebhookConfiguration" "path" "/validate") | nindent 4 }}
    rules:
      - {apiGroups: [peerfill.dev], apiVersions: [v1], resources: [cacheclusters], operations: [CREATE, UPDATE, DELETE]}
    # With no replica up, the definition's own rules still hold, and the status reports whatever else got in.
    failurePolicy: Ignore
    timeoutSeconds: 5
