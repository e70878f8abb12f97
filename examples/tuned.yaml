# A ring that loses nothing to a crash, with more memory and a changed pod template.
apiVersion: peerfill.dev/v1
kind: CacheCluster
metadata:
  name: sessions
spec:
  replicas: 4
  cache:
    memory: 1Gi
    copies: 2
    shutdownGrace: 1m
    groups:
      - {name: default, ttl: 30m}
  podTemplate:
    metadata:
      labels: {team: accounts}
    spec:
      containers:
        - name: peerfill # merges into the member's own container
          resources:
            requests: {cpu: 500m}
