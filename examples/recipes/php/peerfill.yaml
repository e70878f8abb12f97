# For `peerfill dev --config`. On Kubernetes, put the same lines under `spec.cache`.
copies: 2
groups:
  - name: sessions
    memcachedPort: 11211
