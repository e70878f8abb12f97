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
    - jsonPath: .status.reason
      name: Reason
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      type: integer
    - jsonPath: .status.image
      name: Image
      priority: 1
      type: string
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
                description: |-
                  How the cache behaves. Running members take up a change to `groups` or `refreshPool`. Any other change, or a
                  change to which Secrets the groups name, restarts them one at a time, and the cache stays warm.
                properties:
                  copies:
                    description: How many members hold each key, from 1 (the default) to 7.
                    maximum: 7.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  disk:
                    description: >-
                      A tier on each member's disk, below memory. On Kubernetes it makes a volume
                      claim for each member.
                    nullable: true
                    properties:
                      size:
                        description: The most that a member's files take. Default 10Gi, at least 8Mi.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: give at least 8Mi
                          rule: "!(type(self) == int || isQuantity(self.trim())) || !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('8Mi'))"
                      sync:
                        description: "When a write reaches the device: always (before its reply), periodic (the default) or os (when the kernel chooses)."
                        enum:
                        - always
                        - periodic
                        - os
                        - null
                        nullable: true
                        type: string
                      syncInterval:
                        description: "How often `sync: periodic` syncs. Default 1s, from 10ms to 1m."
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: give a duration from 10ms to 1m
                          rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('10ms') && (timestamp(int(self)) - timestamp(0)) <= duration('1m') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('10ms') && duration(self) <= duration('1m')"
                    type: object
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
                        loadTimeout:
                          description: The longest that a whole load may take. Default 1h.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: with 0 every load would fail; leave it out for the default
                            rule: "!(self in [0]) && !(self in ['0', '0ms', '0s', '0m', '0h'])"
                        maxLoads:
                          description: "How many requests each node may have at the origin at once. Others wait, for `timeout` at most. Default: no cap."
                          maximum: 65535.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        memcachedPort:
                          description: >-
                            A port on loopback where every node serves the group's keys in memcached's
                            protocols, such as 11211.
                          maximum: 65535.0
                          minimum: 1024.0
                          nullable: true
                          type: integer
                          x-kubernetes-validations:
                          - message: peerfill itself uses 6380 to 6383; choose another port
                            rule: self < 6380 || self > 6383
                        memoryShare:
                          description: >-
                            The most of a node's cache that the group may fill, in percent. Past it, the
                            group evicts its own keys. Default 100.
                          maximum: 100.0
                          minimum: 1.0
                          nullable: true
                          type: integer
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
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: >-
                              use letters, digits, dots, dashes and underscores, starting with a letter or
                              digit
                            rule: self.matches('^[a-zA-Z0-9][-._a-zA-Z0-9]*$')
                        negativeTtl:
                          description: >-
                            How long the origin's 404 or 410 is remembered, when it does not say. Default
                            10s; 0 is not at all.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        origin:
                          description: |-
                            The URL that a miss loads. `{key}` is the key as one percent-encoded piece and `{+key}` keeps its slashes; with
                            neither, `/{+key}` is appended. Without an origin, a miss is a 404.
                          maxLength: 4096
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: start with http:// or https://, as in http://catalog:8080/products/{key}
                            rule: self.matches(r'^(?i)https?://')
                          - message: >-
                              name a host, with no placeholder, user or password; credentials go in
                              originHeaders
                            rule: self.matches(r'^[^/]*//([^/?{}@:\[]+|\[[^/?@]+\])(:[0-9]{1,5})?([/?]|$)')
                          - message: "use no space, no #fragment, and no placeholder but {key} and {+key}"
                            rule: self.matches(r'^([^{}#\s]|\{\+?key\})*$')
                        originCa:
                          description: >-
                            The PEM certificates that an https origin is checked against, in place of the
                            system's roots.
                          nullable: true
                          properties:
                            key:
                              default: token
                              description: One of its keys, or a file in that folder.
                              maxLength: 253
                              minLength: 1
                              pattern: ^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$
                              type: string
                            name:
                              description: >-
                                A Secret in the CacheCluster's namespace. Outside Kubernetes, a folder in
                                `--secrets-dir`.
                              maxLength: 253
                              minLength: 1
                              pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                              type: string
                          required:
                          - name
                          type: object
                        originHeaders:
                          description: Headers that every request to the origin carries, up to 16.
                          items:
                            description: A header for the origin. Give `value` or `secret`.
                            properties:
                              name:
                                description: Such as Authorization.
                                maxLength: 128
                                minLength: 1
                                pattern: ^(?P<a_name_such_as_X_Api_Key>[-!#$%&'*+.^_`|~a-zA-Z0-9]+)$
                                type: string
                                x-kubernetes-validations:
                                - message: the loader sets this header itself; leave it out
                                  rule: "!(self.lowerAscii() in [\"connection\", \"content-length\", \"if-match\", \"if-modified-since\", \"if-none-match\", \"if-range\", \"if-unmodified-since\", \"keep-alive\", \"range\", \"te\", \"trailer\", \"transfer-encoding\", \"upgrade\"])"
                              secret:
                                description: Where the value is, when it is one.
                                nullable: true
                                properties:
                                  key:
                                    default: token
                                    description: One of its keys, or a file in that folder.
                                    maxLength: 253
                                    minLength: 1
                                    pattern: ^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$
                                    type: string
                                  name:
                                    description: >-
                                      A Secret in the CacheCluster's namespace. Outside Kubernetes, a folder in
                                      `--secrets-dir`.
                                    maxLength: 253
                                    minLength: 1
                                    pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                                    type: string
                                required:
                                - name
                                type: object
                              value:
                                description: The value, when it is no secret.
                                maxLength: 4096
                                nullable: true
                                pattern: ^(?P<one_line_of_text>[^\x00-\x08\x0a-\x1f\x7f]*)$
                                type: string
                            required:
                            - name
                            type: object
                            x-kubernetes-validations:
                            - message: give either a value or a secret
                              rule: has(self.value) != has(self.secret)
                            - message: >-
                                this value would show in the CacheCluster and its ConfigMap; put it in a
                                Secret, and name that under `secret`
                              rule: "!has(self.value) || !(self.name.lowerAscii() in [\"authorization\", \"proxy-authorization\", \"cookie\"])"
                          maxItems: 16
                          type: array
                        proxyLimit:
                          description: "How many requests the group's proxy takes from one client address, across the cluster. Default: no limit."
                          nullable: true
                          properties:
                            algorithm:
                              description: >-
                                token_bucket (the default), which refills evenly, or sliding_window, which
                                never has more than `limit` in a window.
                              enum:
                              - token_bucket
                              - sliding_window
                              - null
                              nullable: true
                              type: string
                            limit:
                              description: From 1 to a billion.
                              maximum: 1000000000.0
                              minimum: 1.0
                              type: integer
                            window:
                              description: From 1ms to 366 days.
                              minimum: 0
                              pattern: >-
                                ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                              x-kubernetes-int-or-string: true
                          required:
                          - limit
                          - window
                          type: object
                        proxyPort:
                          description: >-
                            A port on loopback where every node serves a caching reverse proxy for the
                            origin's host.
                          maximum: 65535.0
                          minimum: 1024.0
                          nullable: true
                          type: integer
                          x-kubernetes-validations:
                          - message: peerfill itself uses 6380 to 6383; choose another port
                            rule: self < 6380 || self > 6383
                        refreshQueue:
                          description: How many of its refreshes may wait for the pool on each member. Default 256.
                          maximum: 65535.0
                          minimum: 0.0
                          nullable: true
                          type: integer
                        refreshWeight:
                          description: >-
                            The group's weight in the pool of background refreshes, from 1 (the default) to
                            100.
                          maximum: 100.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        staleIfError:
                          description: >-
                            How long past its lifetime a loaded value is still served when the origin
                            fails. Default 0s.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        staleWhileRevalidate:
                          description: >-
                            How long past its lifetime a loaded value is still served at once, while one
                            refresh runs. Default 0s.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        tiers:
                          description: "The tiers that keep the group's entries, each with a TTL of its own if wanted. Default: all that are set up."
                          items:
                            description: A tier that a group uses.
                            properties:
                              name:
                                description: memory, disk or objectStore.
                                enum:
                                - memory
                                - disk
                                - objectStore
                                maxLength: 16
                                type: string
                              ttl:
                                description: >-
                                  The longest that this tier keeps an entry after taking it. Unset or 0, it is
                                  the entry's own TTL, which also caps it.
                                minimum: 0
                                nullable: true
                                pattern: >-
                                  ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                                x-kubernetes-int-or-string: true
                            required:
                            - name
                            type: object
                          maxItems: 3
                          type: array
                          x-kubernetes-validations:
                          - message: name each tier once
                            rule: self.all(a, self.exists_one(b, a.name == b.name))
                        timeout:
                          description: The longest silence from the origin. Default 30s.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: with 0 every load would fail; leave it out for the default
                            rule: "!(self in [0]) && !(self in ['0', '0ms', '0s', '0m', '0h'])"
                        trustedProxies:
                          description: "The addresses and ranges whose X-Forwarded-For and X-Real-IP `proxyLimit` believes, up to 64. Default: none."
                          items:
                            maxLength: 49
                            pattern: >-
                              ^(?P<an_address_or_a_range_such_as_10_0_0_0_slash_8>[0-9a-fA-F]*[.:][0-9a-fA-F.:]+(/[0-9]{1,3})?)$
                            type: string
                          maxItems: 64
                          type: array
                        ttl:
                          description: >-
                            How long a value lives when neither origin nor writer says. 0 is for ever.
                            Unset, loads live 5m and writes for ever.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        ttlJitter:
                          description: |-
                            Shortens each loaded value's lifetime by a random share of up to this many percent, so that values which were
                            loaded together do not expire together. Default 0, at most 50.
                          maximum: 50.0
                          minimum: 0.0
                          nullable: true
                          type: integer
                        writeWait:
                          description: |-
                            For how long after a member is found unreachable the writes that need it wait for a failover. Then they get 503.
                            Default 8s; with 0s they never wait.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                      type: object
                      x-kubernetes-validations:
                      - message: proxyPort has no origin to stand in front of; give one
                        rule: "!has(self.proxyPort) || has(self.origin)"
                      - message: originCa would go unused; give an https origin
                        rule: "!has(self.originCa) || has(self.origin) && self.origin.matches('^(?i)https:')"
                    maxItems: 256
                    type: array
                    x-kubernetes-validations:
                    - message: give each group its own name
                      rule: self.all(a, self.exists_one(b, a.name == b.name))
                    - message: give each group its own proxyPort
                      rule: >-
                        self.all(a, !has(a.proxyPort) || self.exists_one(b, has(b.proxyPort) &&
                        a.proxyPort == b.proxyPort))
                    - message: give each group its own memcachedPort
                      rule: >-
                        self.all(a, !has(a.memcachedPort) || self.exists_one(b, has(b.memcachedPort) &&
                        a.memcachedPort == b.memcachedPort))
                    - message: a memcachedPort is also a proxyPort; change one of them
                      rule: >-
                        self.all(a, !has(a.memcachedPort) || self.all(b, !has(b.proxyPort) ||
                        a.memcachedPort != b.proxyPort))
                  maxValueSize:
                    description: |-
                      The largest value that is stored. Default 64Mi. It is never more than half of `disk.size`, or with neither a disk
                      nor an object store, a quarter of `memory`.
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a Kubernetes quantity such as 64Mi
                      rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('0'))"
                  memory:
                    description: Bounds the whole process's resident memory. Default 256Mi, at least 32Mi.
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: give at least 32Mi, as a Kubernetes quantity such as 256Mi or 2Gi
                      rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && (type(self) == int ? quantity('0').add(self) : quantity(self.trim())).compareTo(quantity('32Mi')) >= 0"
                  objectStore:
                    description: A tier in S3, GCS, Azure or a shared folder, below the disk.
                    nullable: true
                    properties:
                      blockCache:
                        description: >-
                          The part of `memory` that keeps blocks of the bucket's values. Default a 32nd
                          of it, at most an eighth.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                      collectInterval:
                        description: >-
                          How often the space of deleted and expired values is given back, at most.
                          Default 1m, from 1s to 24h.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: give a duration from 1s to 24h
                          rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('1s') && (timestamp(int(self)) - timestamp(0)) <= duration('24h') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('1s') && duration(self) <= duration('24h')"
                      indexCache:
                        description: >-
                          The part of `memory` that keeps the bucket's index. Default a 16th of it, at
                          most an eighth.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                      packUpTo:
                        description: >-
                          Values up to this size share objects, and a larger one has its own. Default
                          256Ki, at most 1Mi.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: give at most 1Mi
                          rule: "!(type(self) == int || isQuantity(self.trim())) || !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isGreaterThan(quantity('1Mi'))"
                      timeout:
                        description: >-
                          How long a read waits for the bucket before it goes on to the origin. Default
                          2s, from 10ms to 1m.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: give a duration from 10ms to 1m
                          rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('10ms') && (timestamp(int(self)) - timestamp(0)) <= duration('1m') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('10ms') && duration(self) <= duration('1m')"
                      url:
                        description: >-
                          s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or
                          file:///folder. Give each ring its own prefix.
                        maxLength: 1024
                        minLength: 1
                        type: string
                        x-kubernetes-validations:
                        - message: >-
                            write s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or
                            file:///folder, with no credentials and no query
                          rule: self.matches('^((s3|gs|az)://[^/@?#]|file:///)[^@?#]*$')
                    required:
                    - url
                    type: object
                  peerTimeout:
                    description: >-
                      How long a peer may leave a heartbeat unanswered before requests go round it.
                      Default 1s, from 100ms to 1m.
                    minimum: 0
                    nullable: true
                    pattern: >-
                      ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: give a duration from 100ms to 1m
                      rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('100ms') && (timestamp(int(self)) - timestamp(0)) <= duration('1m') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('100ms') && duration(self) <= duration('1m')"
                  refreshPool:
                    description: >-
                      How many background refreshes a member runs at once, for all groups together.
                      Default 16, at most 1,024.
                    maximum: 1024.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  shutdownGrace:
                    description: >-
                      How long a member that is told to stop may take to hand over and finish its
                      requests. Default 25s, at most 1h.
                    minimum: 0
                    nullable: true
                    pattern: >-
                      ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: give a duration of at most 1h
                      rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('0s') && (timestamp(int(self)) - timestamp(0)) <= duration('1h') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('0s') && duration(self) <= duration('1h')"
                type: object
                x-kubernetes-validations:
                - message: >-
                    maxValueSize must be between 1 byte and memory, or 32Gi with a disk or an
                    object store; change one of them
                  rule: "!has(self.maxValueSize) || !(type(self.maxValueSize) == int || isQuantity(self.maxValueSize.trim())) || [(type(self.maxValueSize) == int ? quantity('0').add(self.maxValueSize) : quantity(self.maxValueSize.trim()))].all(v, v.isGreaterThan(quantity('0')) && (has(self.disk) || has(self.objectStore) ? !v.isGreaterThan(quantity('32Gi')) : has(self.memory) ? !(type(self.memory) == int || isQuantity(self.memory.trim())) || !v.isGreaterThan((type(self.memory) == int ? quantity('0').add(self.memory) : quantity(self.memory.trim()))) : !v.isGreaterThan(quantity('256Mi'))))"
                - message: a group has the tier disk, which is not set up; add `disk`, or take it out
                  rule: >-
                    has(self.disk) || !has(self.groups) || self.groups.all(g, !has(g.tiers) ||
                    !g.tiers.exists(t, t.name == 'disk'))
                - message: >-
                    a group has the tier objectStore, which is not set up; add `objectStore`, or
                    take it out
                  rule: >-
                    has(self.objectStore) || !has(self.groups) || self.groups.all(g, !has(g.tiers)
                    || !g.tiers.exists(t, t.name == 'objectStore'))
                - message: "a group would be evicted from memory in spite of `eviction: none`; add disk to its tiers"
                  rule: "!has(self.disk) || !has(self.eviction) || self.eviction != 'none' || !has(self.groups) || self.groups.all(g, !has(g.tiers) || g.tiers.size() == 0 || g.tiers.exists(t, t.name == 'disk'))"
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
                    default: 6382
                    description: The port of /health, /ready and /metrics, on the pod's address. Default 6382.
                    maximum: 65535.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                  memory:
                    default: 64Mi
                    description: >-
                      Bounds the client's resident memory, and so its near copies. Default 64Mi, at
                      least 32Mi.
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: give at least 32Mi, as a Kubernetes quantity such as 256Mi or 2Gi
                      rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && (type(self) == int ? quantity('0').add(self) : quantity(self.trim())).compareTo(quantity('32Mi')) >= 0"
                  port:
                    default: 6380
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
                            x-kubernetes-validations:
                            - message: write an amount of CPU such as 100m, 0.5 or 2
                              rule: "type(self) == int ? self >= 0 : self.matches('^([0-9]+[.]?[0-9]*|[.][0-9]+)m?$')"
                          memory:
                            description: Such as 96Mi.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: write a Kubernetes quantity such as 64Mi
                              rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('0'))"
                        type: object
                      requests:
                        default: {}
                        description: By default 10m of CPU, and as much memory as the limit.
                        properties:
                          cpu:
                            description: Such as 100m or 1.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: write an amount of CPU such as 100m, 0.5 or 2
                              rule: "type(self) == int ? self >= 0 : self.matches('^([0-9]+[.]?[0-9]*|[.][0-9]+)m?$')"
                          memory:
                            description: Such as 96Mi.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: write a Kubernetes quantity such as 64Mi
                              rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('0'))"
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: port and adminPort are the same; change one of them
                  rule: "(has(self.port) ? self.port : 6380) != (has(self.adminPort) ? self.adminPort : 6382)"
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
              objectStoreSecret:
                description: >-
                  A Secret whose keys, such as AWS_ACCESS_KEY_ID, become variables of the
                  member's container and of no other.
                nullable: true
                properties:
                  name:
                    description: A Secret in the CacheCluster's namespace.
                    maxLength: 253
                    minLength: 1
                    pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                    type: string
                required:
                - name
                type: object
              podTemplate:
                description: >-
                  Merged over the members' pod template, and may add containers. The member's own
                  container is named `peerfill`.
                properties:
                  metadata:
                    description: The labels and annotations of the members' pods.
                    properties:
                      labels:
                        additionalProperties:
                          nullable: true
                          type: string
                        description: Further labels for the members' pods.
                        nullable: true
                        type: object
                        x-kubernetes-validations:
                        - message: a member's pod has the cache on localhost already; leave out peerfill.dev/inject
                          rule: "!('peerfill.dev/inject' in self)"
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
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
                        description: One of its keys, or a file in that folder.
                        maxLength: 253
                        minLength: 1
                        pattern: ^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$
                        type: string
                      name:
                        description: >-
                          A Secret in the CacheCluster's namespace. Outside Kubernetes, a folder in
                          `--secrets-dir`.
                        maxLength: 253
                        minLength: 1
                        pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                        type: string
                    required:
                    - name
                    type: object
                required:
                - tokenSecret
                type: object
              storage:
                description: The class and the retention of the volume claims that `cache.disk` makes.
                nullable: true
                properties:
                  storageClassName:
                    description: "The claims' StorageClass. Default: the cluster's default class. A change moves each member to a new claim."
                    maxLength: 253
                    nullable: true
                    pattern: ^(?P<the_name_of_a_StorageClass>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                    type: string
                  whenDeleted:
                    description: |-
                      What becomes of the claims when the CacheCluster is deleted, loses `cache.disk` or moves to another class: Delete
                      (the default) or Retain.
                    enum:
                    - Retain
                    - Delete
                    - null
                    nullable: true
                    type: string
                  whenScaled:
                    description: "What becomes of the claim of a member that is scaled away: Retain (the default) or Delete."
                    enum:
                    - Retain
                    - Delete
                    - null
                    nullable: true
                    type: string
                type: object
            type: object
            x-kubernetes-validations:
            - message: a group's proxyPort is also client.port or client.adminPort; change one of them
              rule: "!has(self.cache.groups) || self.cache.groups.all(g, !has(g.proxyPort) || (!has(self.client.port) || g.proxyPort != self.client.port) && (!has(self.client.adminPort) || g.proxyPort != self.client.adminPort))"
            - message: >-
                a group's memcachedPort is also client.port or client.adminPort; change one of
                them
              rule: "!has(self.cache.groups) || self.cache.groups.all(g, !has(g.memcachedPort) || (!has(self.client.port) || g.memcachedPort != self.client.port) && (!has(self.client.adminPort) || g.memcachedPort != self.client.adminPort))"
          status:
            description: The ring as the operator last saw it.
            nullable: true
            properties:
              conditions:
                default: []
                description: |-
                  Ready: every member is in the ring, holds the epoch and the settings, and is settled. Progressing: a change is
                  under way. Degraded: something needs attention, and the message says what. UpgradePending: the members keep
                  the pod template of an earlier operator until they are asked to restart. MemberLost: a member exited,
                  stopped answering or lost its app, and is not back in the ring yet.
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
                description: The epoch of the newest membership.
                format: int64
                type: integer
              image:
                default: ""
                description: The image of the members' pod template.
                type: string
              observedGeneration:
                default: 0
                description: The generation of the spec that this status speaks of.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: How many of them are ready, in the ring and answering.
                format: int32
                type: integer
              reason:
                default: ""
                description: The reason of the condition that matters most now.
                type: string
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
