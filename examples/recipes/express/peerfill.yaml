# For `peerfill dev --config`. On Kubernetes, put the same lines under `spec.cache`.
groups:
  - name: default
    ttl: 5m
