# What the cache `catalog` needs in a namespace that denies all traffic by default. Also set `spec.networkPolicy: true`
# in the CacheCluster, which opens the members' own ports.
#
# Apply these only in such a namespace. A policy for outgoing traffic denies all that no policy allows, so elsewhere it
# would cut your apps off from their other services.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: catalog-members-egress
spec:
  podSelector:
    matchLabels: {peerfill.dev/member-of: catalog}
  policyTypes: [Egress]
  egress:
    # DNS, wherever it runs.
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - to: [{podSelector: {matchLabels: {peerfill.dev/member-of: catalog}}}]
      ports: [{port: 6381, protocol: TCP}]
    # Your origin. Add a rule for each further origin, and for the object store if you use one.
    - to: [{podSelector: {matchLabels: {app: catalog}}}]
      ports: [{port: 8080, protocol: TCP}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: catalog-clients
spec:
  podSelector:
    matchLabels: {peerfill.dev/inject: catalog}
  policyTypes: [Ingress, Egress]
  ingress:
    # Prometheus, for the clients' metrics.
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
      ports: [{port: 6382, protocol: TCP}]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - to: [{podSelector: {matchLabels: {peerfill.dev/member-of: catalog}}}]
      ports: [{port: 6381, protocol: TCP}]
    # A client calls the origin itself while it reaches no member, and for proxy requests that bypass the cache.
    - to: [{podSelector: {matchLabels: {app: catalog}}}]
      ports: [{port: 8080, protocol: TCP}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: catalog-origin-ingress
spec:
  podSelector:
    matchLabels: {app: catalog}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {peerfill.dev/member-of: catalog}}
        - podSelector: {matchLabels: {peerfill.dev/inject: catalog}}
      ports: [{port: 8080, protocol: TCP}]
