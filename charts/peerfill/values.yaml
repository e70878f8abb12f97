# One image holds the operator and the program of members and clients. `make image` builds it.
image:
  repository: localhost/peerfill
  tag: dev
  pullPolicy: IfNotPresent

# The namespaces whose CacheClusters are run, and in which the operator has any rights. Empty is all of them.
watchNamespaces: []

# Whether a new image restarts every ring's members at once. Otherwise each ring takes it at its next restart.
upgradeMembers: false

# Whether the platform gives each pod an fsGroup, and refuses any other. On OpenShift that is taken for granted.
platformAssignsIds: false

# One replica leads, and the others stand by. All serve the webhooks.
replicas: 2
# How long a leader may be silent before a standby takes over. Raise it if the lead often changes hands.
leaseSeconds: 3
concurrentReconciles: 16

# A ValidatingAdmissionPolicy that lets the operator write only objects with its children's names.
confineWrites: true

webhook:
  # While no replica is up, Fail holds back new pods that ask for a client, and Ignore starts them with none.
  failurePolicy: Fail

monitoring:
  # These two need the Prometheus operator's resource definitions.
  podMonitor: false
  alerts: false
  # A ConfigMap labelled grafana_dashboard, which Grafana's sidecar loads.
  dashboard: false
  # On all three, for a Prometheus or a Grafana that selects by label.
  labels: {}

# The rest is for the operator's own pods. For members, use a CacheCluster's spec.podTemplate.
imagePullSecrets: []
logLevel: info
resources:
  requests: {cpu: 50m, memory: 32Mi}
  # It has one thread, so this much CPU never throttles it.
  limits: {cpu: 1, memory: 256Mi}
nodeSelector: {}
tolerations: []
# By default the replicas prefer different nodes.
affinity: {}
priorityClassName: ""
