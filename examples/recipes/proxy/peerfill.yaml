# For `peerfill dev --config`. On Kubernetes, put the same lines under `spec.cache`, with your Service as the origin.
groups:
  - name: api
    origin: "http://127.0.0.1:8080"
    proxyPort: 8081
    ttl: 1m
    staleIfError: 1h
