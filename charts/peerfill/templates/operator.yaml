{{- /* `helm upgrade --reuse-values` leaves out the values that are newer than the last release: hence `dig`. */}}
{{- $replicas := dig "replicas" 2 .Values.AsMap | int }}
{{- $webhookPort := dig "webhook" "port" 9443 .Values.AsMap | int }}
{{- $metricsPort := dig "metricsPort" 8080 .Values.AsMap | int }}
{{- /* The API server is in no mesh, so a mesh's proxy must leave its calls alone. */}}
{{- $outsideMeshes := dict "traffic.sidecar.istio.io/excludeInboundPorts" $webhookPort "config.linkerd.io/skip-inbound-ports" $webhookPort }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "peerfill.metadata" . | nindent 2 }}
spec:
  replicas: {{ $replicas }}
  # The webhooks stay up throughout.
  strategy:
    type: RollingUpdate
    {{- if .Values.hostNetwork }}
    # A further replica would need a further node, since each replica holds its node's ports.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels: {{- include "peerfill.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- range $name, $value := mergeOverwrite (dict) (.Values.podLabels | default dict) (include "peerfill.labels" . | fromYaml) }}
        {{ quote $name }}: {{ quote $value }}
        {{- end }}
      annotations:
        {{- range $name, $value := mergeOverwrite $outsideMeshes (.Values.podAnnotations | default dict) }}
        {{ quote $name }}: {{ quote $value }}
        {{- end }}
    spec:
      {{- if .Values.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      serviceAccountName: {{ include "peerfill.name" . }}
      enableServiceLinks: false
      securityContext: {{- include "peerfill.podSecurity" . | nindent 8 }}
      containers:
        - name: operator
          image: {{ include "peerfill.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [peerfill-operator, run]
          env:
            - {name: PEERFILL_IMAGE, value: {{ include "peerfill.image" . | quote }}}
            - {name: PEERFILL_IMAGE_PULL_POLICY, value: {{ .Values.image.pullPolicy | quote }}}
            - {name: PEERFILL_WEBHOOK, value: {{ include "peerfill.webhook" . | quote }}}
            - {name: PEERFILL_WEBHOOK_LISTEN, value: {{ quote $webhookPort }}}
            - {name: PEERFILL_METRICS_LISTEN, value: {{ quote $metricsPort }}}
            - {name: PEERFILL_LOG, value: {{ printf "%s,kube=warn" .Values.logLevel | quote }}}
            - {name: PEERFILL_LEASE, value: {{ include "peerfill.name" . | quote }}}
            - {name: PEERFILL_IDENTITY, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            {{- with .Values.watchNamespaces }}
            - {name: PEERFILL_NAMESPACES, value: {{ join "," . | quote }}}
            {{- end }}
            {{- with .Values.nodeRanges }}
            - {name: PEERFILL_NODE_RANGES, value: {{ join "," . | quote }}}
            {{- end }}
            {{- if or .Values.platformAssignsIds (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}
            - {name: PEERFILL_PLATFORM_ASSIGNS_IDS, value: "true"}
            {{- end }}
            {{- range $value := list "hostNetwork" "upgradeMembers" "leaseSeconds" "concurrentReconciles" }}
            {{- with index $.Values $value }}
            - {name: PEERFILL_{{ snakecase $value | upper }}, value: {{ quote . }}}
            {{- end }}
            {{- end }}
            {{- range $role := list "member" "client" }}
            {{- range $kind := list "request" "limit" }}
            {{- with dig (print $role "s") "resources" (print $kind "s") "cpu" "" $.Values.AsMap }}
            - {name: PEERFILL_{{ upper $role }}_CPU_{{ upper $kind }}, value: {{ quote . }}}
            {{- end }}
            {{- end }}
            {{- end }}
          ports:
            - {name: webhook, containerPort: {{ $webhookPort }}}
            - {name: admin, containerPort: {{ $metricsPort }}}
          readinessProbe:
            httpGet: {scheme: HTTPS, path: /ready, port: webhook}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          # The API server calls a pod's webhooks for a moment after its deletion begins. And where the only replica is
          # drained together with members, they need it for their handoff.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "peerfill.containerSecurity" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
      # By revision, or a rolling update could leave both new replicas on one node.
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "peerfill.selector" $ | nindent 14 }}
        {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "peerfill.selector" . | nindent 20 }}
      {{- end }}
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with index $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
{{- if gt $replicas 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "peerfill.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "peerfill.selector" . | nindent 6 }}
{{- end }}
