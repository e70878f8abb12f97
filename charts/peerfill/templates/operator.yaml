apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "peerfill.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
spec:
  replicas: 1
  # Two releases of the operator would undo each other's pod templates.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "peerfill.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "peerfill.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "peerfill.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "peerfill.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [peerfill-operator, run]
          env:
            - {name: PEERFILL_IMAGE, value: {{ include "peerfill.image" . | quote }}}
            - {name: PEERFILL_IMAGE_PULL_POLICY, value: {{ .Values.image.pullPolicy | quote }}}
            - {name: PEERFILL_WEBHOOK, value: {{ include "peerfill.webhook" . | quote }}}
            - {name: PEERFILL_LOG, value: {{ printf "%s,kube=warn" .Values.logLevel | quote }}}
          ports:
            - {name: webhook, containerPort: 9443}
          readinessProbe:
            httpGet: {scheme: HTTPS, path: /ready, port: webhook}
            periodSeconds: 2
            timeoutSeconds: 5
          # A drain evicts the operator together with members, which need it for their handoff.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with index $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
