# Members on their own, and a client in each of the app's pods. The app scales and restarts, and no key moves.
apiVersion: peerfill.dev/v1
kind: CacheCluster
metadata:
  name: greetings
spec:
  replicas: 3
  client:
    memory: 48Mi
  cache:
    groups:
      - {name: default, origin: "http://greeter:8080/{key}"}
---
# The app: it reads through its client, and logs what it got.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reader
spec:
  replicas: 2
  selector:
    matchLabels: {app: reader}
  template:
    metadata:
      labels:
        app: reader
        peerfill.dev/inject: greetings # all that an app needs
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: app
          image: docker.io/library/busybox:1.37
          command: [sh, -c, 'trap exit TERM; while :; do wget -qO- "$PEERFILL_URL/cache/hello"; sleep 2; done']
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
# The origin.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: greeter
spec:
  selector:
    matchLabels: {app: greeter}
  template:
    metadata:
      labels: {app: greeter}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: origin
          image: docker.io/library/busybox:1.37
          command: [sh, -c, 'trap exit TERM; echo "hello from the origin" >/tmp/hello; httpd -f -p 8080 -h /tmp & wait']
          readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 2}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
apiVersion: v1
kind: Service
metadata:
  name: greeter
spec:
  selector: {app: greeter}
  ports:
    - port: 8080
