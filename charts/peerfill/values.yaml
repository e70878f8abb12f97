# One image holds the operator and the members' program. `make image` builds it.
image:
  repository: localhost/peerfill
  tag: dev
  pullPolicy: IfNotPresent

# The rest is for the operator's own pod. For members, use a CacheCluster's spec.podTemplate.
imagePullSecrets: []
logLevel: info
resources:
  requests: {cpu: 50m, memory: 32Mi}
  limits: {memory: 256Mi}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
