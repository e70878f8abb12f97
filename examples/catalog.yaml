# Three members in front of the Service `catalog`: a miss of the key 42 loads /products/42, once.
apiVersion: peerfill.dev/v1
kind: CacheCluster
metadata:
  name: catalog
spec:
  replicas: 3
  cache:
    groups:
      - name: default
        origin: "http://catalog:8080/products/{key}"
