# The app in the members' own pods, as with groupcache: each key's owner loads it from the app beside it.
apiVersion: peerfill.dev/v1
kind: CacheCluster
metadata:
  name: pages
spec:
  replicas: 3
  cache:
    groups:
      - {name: default, origin: "http://127.0.0.1:8080/{key}"}
  podTemplate:
    spec:
      containers:
        - name: app
          image: docker.io/library/busybox:1.37
          # Serves /hello as the origin, and reads it through the cache. Every pod logs the name of the same pod.
          command:
            - sh
            - -c
            - |
              trap exit TERM
              echo "hello from $HOSTNAME" >/tmp/hello
              httpd -p 8080 -h /tmp
              while :; do wget -qO- "$PEERFILL_URL/cache/hello"; sleep 2; done
          ports:
            - {name: http, containerPort: 8080}
          # The pod owns keys only once this passes.
          readinessProbe: {tcpSocket: {port: http}, periodSeconds: 2}
          # Stays the origin until its pod's keys have other owners.
          lifecycle:
            preStop:
              sleep: {seconds: 3}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
