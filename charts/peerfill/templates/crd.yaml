# Generated from crds/src by `make crd`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: cacheclusters.peerfill.dev
spec:
  group: peerfill.dev
  names:
    kind: CacheCluster
    plural: cacheclusters
    singular: cachecluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Up
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Degraded")].status
      name: Degraded
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: A ring of peerfill members, which loads each key once.
        properties:
          spec:
            description: The ring that is wanted.
            properties:
              cache:
                default: {}
                description: >-
                  How the cache behaves. A change restarts the members one at a time, and the
                  cache stays warm.
                properties:
                  copies:
                    description: How many members hold each key, from 1 (the default) to 7.
                    maximum: 7.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  eviction:
                    description: "What makes room when memory is full: s3fifo (the default), sieve or lru. With none, a write that does not fit gets 507."
                    enum:
                    - s3fifo
                    - sieve
                    - lru
                    - none
                    - null
                    nullable: true
                    type: string
                  groups:
                    description: Separate key spaces. The group `default` always exists.
                    items:
                      description: A key space, and where its values come from.
                      properties:
                        mode:
                          description: |-
                            Who keeps copies of the group's keys besides their owners. With near (the default), any node keeps the keys that it
                            reads often. With replicated, every member also keeps every key. With partitioned, nobody does.
                          enum:
                          - near
                          - partitioned
                          - replicated
                          - null
                          nullable: true
                          type: string
                        name:
                          default: default
                          description: >-
                            Up to 63 letters, digits, dots, dashes and underscores, starting with a letter
                            or digit. Default `default`.
                          type: string
                        origin:
                          description: |-
                            The URL that a miss loads. `{key}` is the key as one percent-encoded piece and `{+key}` keeps its slashes; with
                            neither, `/{+key}` is appended. Without an origin, a miss is a 404.
                          nullable: true
                          type: string
                        timeout:
                          description: The longest silence from the origin. Default 30s.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        ttl:
                          description: >-
                            How long a value lives when neither origin nor writer says. 0 is for ever.
                            Unset, loads live 5m and writes for ever.
                          nullable: true
                          x-kubernetes-int-or-string: true
                      type: object
                    maxItems: 256
                    type: array
                  maxValueSize:
                    description: >-
                      The largest value that is stored. Default 64Mi, and never more than a quarter
                      of `memory`.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  memory:
                    description: Bounds the whole process's resident memory. Default 256Mi, at least 32Mi.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  peerTimeout:
                    description: >-
                      How long a peer may leave a heartbeat unanswered before requests go round it.
                      Default 1s, from 100ms to 1m.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  shutdownGrace:
                    description: >-
                      How long a member that is told to stop may take to hand over and finish its
                      requests. Default 25s, at most 1h.
                    nullable: true
                    x-kubernetes-int-or-string: true
                type: object
              client:
                default:
                  resources:
                    limits: {}
                    requests: {}
                description: >-
                  The client of each pod that is labelled `peerfill.dev/inject` with this name. A
                  change reaches new pods.
                properties:
                  adminPort:
                    description: The port of /health, /ready and /metrics, on the pod's address. Default 6382.
                    maximum: 65535.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                  memory:
                    description: >-
                      Bounds the client's resident memory, and so its near copies. Default 64Mi, at
                      least 32Mi.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  port:
                    description: The app API's port, on loopback. Default 6380.
                    maximum: 65535.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                  resources:
                    default:
                      limits: {}
                      requests: {}
                    description: The container's resources.
                    properties:
                      limits:
                        default: {}
                        description: >-
                          By default no limit on CPU, and `memory` plus an eighth, or plus 32Mi if that
                          is more.
                        properties:
                          cpu:
                            description: Such as 100m or 1.
                            nullable: true
                            x-kubernetes-int-or-string: true
                          memory:
                            description: Such as 96Mi.
                            nullable: true
                            x-kubernetes-int-or-string: true
                        type: object
                      requests:
                        default: {}
                        description: By default 10m of CPU, and as much memory as the limit.
                        properties:
                          cpu:
                            description: Such as 100m or 1.
                            nullable: true
                            x-kubernetes-int-or-string: true
                          memory:
                            description: Such as 96Mi.
                            nullable: true
                            x-kubernetes-int-or-string: true
                        type: object
                    type: object
                type: object
              mutualTls:
                default: true
                description: >-
                  Whether members admit only callers with a certificate from this cluster's own
                  CA. It cannot be changed later.
                type: boolean
                x-kubernetes-validations:
                - message: >-
                    nodes with and without TLS cannot talk; delete the CacheCluster, make it again
                    and restart its clients' pods
                  rule: self == oldSelf
              networkPolicy:
                default: false
                description: >-
                  Makes a NetworkPolicy that opens the peer port only to members, their clients
                  and the operator.
                type: boolean
              podTemplate:
                description: >-
                  Merged over the members' pod template, and may add containers. The member's own
                  container is named `peerfill`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicas:
                default: 3
                description: How many members the ring has.
                format: int32
                maximum: 1024.0
                minimum: 0.0
                type: integer
              service:
                description: >-
                  Makes the Service NAME-peerfill-api, which serves the app API to callers with a
                  bearer token.
                nullable: true
                properties:
                  corsOrigins:
                    description: >-
                      The origins from which browsers may call, each such as `https://shop.example`,
                      with no path.
                    items:
                      maxLength: 300
                      pattern: ^https?://([-a-z0-9.]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?$
                      type: string
                    maxItems: 64
                    type: array
                  tokenSecret:
                    description: "Where the token is that callers send as `Authorization: Bearer TOKEN`."
                    properties:
                      key:
                        default: token
                        description: One of its keys.
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: A Secret in the CacheCluster's namespace.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - name
                    type: object
                required:
                - tokenSecret
                type: object
            type: object
          status:
            description: The ring as the operator last saw it.
            nullable: true
            properties:
              conditions:
                default: []
                description: |-
                  Ready: every member is in the ring, holds the epoch and is settled. Progressing: a change is under way.
                  Degraded: something needs attention, and the message says what.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              epoch:
                default: 0
                description: The epoch of the newest list of members.
                format: int64
                type: integer
              observedGeneration:
                default: 0
                description: The generation of the spec that this status speaks of.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: How many of them are ready, listed and answering.
                format: int32
                type: integer
              replicas:
                default: 0
                description: How many member pods exist.
                format: int32
                type: integer
              selector:
                default: ""
                description: The label selector of the member pods.
                type: string
            type: object
        required:
        - spec
        title: CacheCluster
        type: object
        x-kubernetes-validations:
        - message: >-
            the name is part of DNS names and labels; use up to 43 lower-case letters,
            digits and dashes, starting with a letter
          rule: >-
            self.metadata.name.size() <= 43 &&
            self.metadata.name.matches('^[a-z][-a-z0-9]*$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
