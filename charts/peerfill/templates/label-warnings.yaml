{{- if dig "labelWarnings" true .Values.AsMap }}
# Warns of a workload that asks for a client in a way that gives it none. The API server evaluates this by itself, and
# never refuses anything for it. `peerfill-operator check` has the same rules.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ .Release.Name }}-labels
  labels: {{- include "peerfill.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [apps], apiVersions: [v1], resources: [deployments, statefulsets, daemonsets], operations: [CREATE, UPDATE]}
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs, cronjobs], operations: [CREATE, UPDATE]}
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
  matchConditions:
    # Nobody reads the warnings that a controller gets.
    - name: not-made-by-a-controller
      expression: "!has(object.metadata.ownerReferences)"
  variables:
    - name: path
      expression: >-
        request.kind.kind == 'Pod' ? 'metadata' :
        request.kind.kind == 'CronJob' ? 'spec.jobTemplate.spec.template.metadata' : 'spec.template.metadata'
    - name: template
      expression: >-
        request.kind.kind == 'Pod' ? dyn(object) :
        request.kind.kind == 'CronJob' ? dyn(object).spec.jobTemplate.spec.template : dyn(object).spec.template
    {{- range $map := list "labels" "annotations" }}
    - name: {{ $map }}
      expression: >-
        variables.template.?metadata.?{{ $map }}.orValue({}).filter(key, key.matches('(?i)peer-?fill.*inj')) +
        dyn(object).metadata.?{{ $map }}.orValue({}).filter(key, key.matches('(?i)peer-?fill.*inj'))
    {{- end }}
  validations:
    - expression: >-
        'peerfill.dev/inject' in variables.template.?metadata.?labels.orValue({}) ||
        size(variables.labels) + size(variables.annotations) == 0
      messageExpression: >-
        'this ' + request.kind.kind + ' has ' + (
          size(variables.labels) == 0 ? string(variables.annotations[0]) + ' as an annotation and not as a label' :
          variables.labels[0] == 'peerfill.dev/inject' ? 'the label peerfill.dev/inject on itself and not on its pods' :
          'the misspelt label ' + string(variables.labels[0])
        ) + ', so it gets no client; put peerfill.dev/inject in ' + variables.path + '.labels'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ .Release.Name }}-labels
  labels: {{- include "peerfill.labels" . | nindent 4 }}
spec:
  policyName: {{ .Release.Name }}-labels
  validationActions: [Warn]
  {{- with .Values.watchNamespaces }}
  matchResources:
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
  {{- end }}
{{- end }}
