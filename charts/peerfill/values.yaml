# One image holds the operator and the program of members and clients. `make image` builds it.
image:
  repository: localhost/peerfill
  tag: dev
  pullPolicy: IfNotPresent

webhook:
  # While the operator is down, Fail holds back new pods that ask for a client, and Ignore starts them with none.
  failurePolicy: Fail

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
