# For `peerfill dev --config`. On Kubernetes, put the same lines under `spec.cache`.
groups:
  - name: default
    memcachedPort: 11211
