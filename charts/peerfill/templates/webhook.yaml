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
    admissionReviewVersions: [v1]
    # The operator fills in caBundle. Naming it here would have each upgrade take it out.
    clientConfig:
      service:
        name: {{ include "peerfill.webhook" . }}
        namespace: {{ .Release.Namespace | quote }}
        path: /inject
    objectSelector:
      matchExpressions:
        - {key: peerfill.dev/inject, operator: Exists}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE], scope: Namespaced}
    failurePolicy: {{ .Values.webhook.failurePolicy }}
    # So that a container which another webhook adds is told PEERFILL_URL too.
    reinvocationPolicy: IfNeeded
    sideEffects: None
    timeoutSeconds: 10
