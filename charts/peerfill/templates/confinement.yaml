{{- if dig "confineWrites" true .Values.AsMap }}
# RBAC grants a kind as a whole. This narrows the operator's writes to the objects that are its business.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "peerfill.name" . }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
spec:
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:{{ include "peerfill.name" . }}'
  matchConstraints:
    resourceRules:
      - apiGroups: ["", apps, policy, networking.k8s.io]
        apiVersions: [v1]
        resources:
          [pods, persistentvolumeclaims, secrets, configmaps, services, statefulsets, poddisruptionbudgets, networkpolicies]
        operations: [CREATE, UPDATE, DELETE]
  validations:
    - expression: >-
        request.kind.kind in ['Pod', 'PersistentVolumeClaim'] ||
        request.name.matches('-peerfill(-ca|-member|-client|-api)?$') ||
        request.namespace == '{{ .Release.Namespace }}' && request.name == '{{ include "peerfill.webhook" . }}'
      message: the peerfill operator may write only objects that belong to a CacheCluster
    - expression: request.kind.kind != 'Secret' || dyn(object).type in ['Opaque', 'kubernetes.io/tls']
      message: the peerfill operator may store only certificates in a Secret
    - expression: >-
        request.kind.kind != 'Pod' || 'peerfill.dev/member-of' in oldObject.metadata.?labels.orValue({}) ||
        'peerfill.dev/inject' in oldObject.metadata.?labels.orValue({}) && request.operation == 'UPDATE'
      message: the peerfill operator may delete only member pods, and change only member and client pods
    - expression: >-
        request.kind.kind != 'Pod' || request.operation == 'DELETE' ||
        object.metadata.?labels == oldObject.metadata.?labels && dyn(object).spec == dyn(oldObject).spec &&
        [object.metadata.?annotations.orValue({}), oldObject.metadata.?annotations.orValue({})].all(annotations,
          annotations.all(key, key in ['peerfill.dev/settings', 'peerfill.dev/settings-file'] ||
            object.metadata.?annotations[?key] == oldObject.metadata.?annotations[?key]))
      message: the peerfill operator may only annotate a pod, and only with its settings
    - expression: >-
        request.kind.kind != 'PersistentVolumeClaim' ||
        request.name.startsWith('peerfill-disk-') && 'peerfill.dev/member-of' in oldObject.metadata.?labels.orValue({})
      message: the peerfill operator may change or delete only a member's claim
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "peerfill.name" . }}
  labels: {{- include "peerfill.labels" . | nindent 4 }}
spec:
  policyName: {{ include "peerfill.name" . }}
  validationActions: [Deny]
{{- end }}
