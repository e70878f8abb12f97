# One image contains both programs: the operator, and peerfill for members and clients. `make image` builds it.
image:
  repository: localhost/peerfill
  tag: dev
  pullPolicy: IfNotPresent

# The namespaces in which the operator manages CacheClusters. It gets RBAC permissions only for those.
# An empty list means all namespaces.
watchNamespaces: []

crds:
  # Whether the chart contains the CacheCluster CRD. Deleting the CRD deletes every cache, so if you apply the output of
  # `helm template`, set this to false and apply templates/crd.yaml separately.
  install: true

# Let the built-in view role read CacheClusters, and the edit and admin roles write them.
aggregateRoles: true
# Warn at `kubectl apply` when a workload has the label peerfill.dev/inject in the wrong place, or misspelt.
labelWarnings: true

# The CPU of members and clients whose CacheCluster or pod sets none. Set these if your namespaces have a LimitRange with
# a higher minimum, or a ResourceQuota that requires a limit. Their memory follows the cache's settings.
members:
  resources:
    requests: {cpu: 100m}
    limits: {}
clients:
  resources:
    requests: {cpu: 10m}
    limits: {}

# If true, a new image immediately starts a rolling restart of every ring.
# If false, each ring keeps its current image until its next restart.
upgradeMembers: false

# Set this to true if the platform assigns each pod's fsGroup and rejects any other value.
# OpenShift is detected automatically.
platformAssignsIds: false

# The number of operator replicas. One is the leader, and the others are standbys. All of them serve the webhooks.
replicas: 2
# How many seconds the leader may go without renewing its Lease before a standby takes over.
# Raise it if the leader changes often.
leaseSeconds: 3
# The number of CacheClusters to reconcile at the same time.
concurrentReconciles: 16

# Install a ValidatingAdmissionPolicy that lets the operator write only objects that are named like the ones it
# creates for a CacheCluster.
confineWrites: true

webhook:
  # What happens to a new pod that asks for a client while no operator replica is running.
  # Fail rejects the pod, and Ignore starts it without a client.
  failurePolicy: Fail
  # The port on which the operator's pods serve the webhooks.
  port: 9443

monitoring:
  # Create PodMonitors and alert rules. Both need the Prometheus operator's CRDs.
  podMonitor: false
  alerts: false
  # Create a dashboard in a ConfigMap labelled grafana_dashboard, which Grafana's sidecar loads.
  dashboard: false
  # Extra labels for the PodMonitors, alert rules and dashboard, if Prometheus or Grafana selects them by label.
  labels: {}

# The remaining values apply to the operator's own pods. For members, use a CacheCluster's spec.podTemplate.
imagePullSecrets: []
# For example, to put the operator in a service mesh.
podLabels: {}
podAnnotations: {}
# The port of /health and /metrics.
metricsPort: 8080
# Set this to true if the API server cannot reach pods' addresses, as on EKS with an overlay network. Both ports must then
# be free on the nodes.
hostNetwork: false
# With hostNetwork: the ranges from which nodes call pods, such as [10.0.0.0/16]. A cache's spec.networkPolicy needs them.
nodeRanges: []
logLevel: info
resources:
  requests: {cpu: 50m, memory: 32Mi}
  # The operator runs on one thread, so a limit of one CPU never throttles it.
  limits: {cpu: 1, memory: 256Mi}
nodeSelector: {}
tolerations: []
# By default the replicas prefer different nodes.
affinity: {}
priorityClassName: ""
