# Generated from crds/src by `make crd`. Do not edit.
# {{ if dig "crds" "install" true .Values.AsMap }}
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
    - jsonPath: .status.conditions[?(@.type=="UpgradePending")].status
      name: UpgradePending
      priority: 1
      type: string
    - jsonPath: .status.clients.running
      name: Clients
      priority: 1
      type: integer
    - jsonPath: .status.clients.outdated
      name: Outdated
      priority: 1
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: "A distributed read-through cache: a ring of peerfill members that loads each key once."
        properties:
          spec:
            description: The desired state of the cache.
            properties:
              cache:
                default: {}
                description: |-
                  The cache settings. Running members apply a change to `groups` or `refreshPool` without a restart. Any other
                  change, or a change to which Secrets the groups use, causes a rolling restart that keeps the cache warm.
                properties:
                  copies:
                    description: >-
                      The number of members that hold each key, counting the owner and its replicas,
                      from 1 to 7. Default 1.
                    maximum: 7.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  disk:
                    description: |-
                      Enables a storage tier on each member's disk, below memory. On Kubernetes, each member gets a volume claim.
                      Default: off.
                    nullable: true
                    properties:
                      size:
                        description: The maximum disk space that each member uses. Default 10Gi, minimum 8Mi.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be at least 8Mi
                          rule: "!(type(self) == int || isQuantity(self.trim())) || !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('8Mi'))"
                      sync:
                        description: |-
                          When writes are synced to the device: always (before the response), periodic (every `syncInterval`, the default)
                          or os (when the kernel chooses). A power cut can undo writes that are not synced yet. Unless this is always, a
                          crash can also lose the newest values if the disk was slow, full or failing.
                        enum:
                        - always
                        - periodic
                        - os
                        - null
                        nullable: true
                        type: string
                      syncInterval:
                        description: "The time between syncs with `sync: periodic`, from 10ms to 1m. Default 1s."
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a duration from 10ms to 1m
                          rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('10ms') && (timestamp(int(self)) - timestamp(0)) <= duration('1m') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('10ms') && duration(self) <= duration('1m')"
                    type: object
                  eviction:
                    description: |-
                      The eviction policy when memory is full: s3fifo (the default), sieve, lru or none. With none, a write that does
                      not fit fails with 507.
                    enum:
                    - s3fifo
                    - sieve
                    - lru
                    - none
                    - null
                    nullable: true
                    type: string
                  groups:
                    description: |-
                      The groups. Each is a separate key space with its own origin and caching rules. The group `default` always
                      exists.
                    items:
                      description: "A group: a separate key space with its own origin and caching rules."
                      properties:
                        loadTimeout:
                          description: The time limit for a whole load from the origin. Default 1h.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: must not be 0, because every load would time out; omit it to use the default
                            rule: "!(self in [0]) && !(self in ['0', '0ms', '0s', '0m', '0h'])"
                        maxLoads:
                          description: |-
                            The maximum number of concurrent requests from each node to the origin. Further loads wait for up to `timeout`.
                            Default: no limit.
                          maximum: 65535.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        memcachedPort:
                          description: |-
                            A loopback port, such as 11211, on which every node serves the group's keys over the memcached protocols.
                            Default: off.
                          maximum: 65535.0
                          minimum: 1024.0
                          nullable: true
                          type: integer
                          x-kubernetes-validations:
                          - message: peerfill itself uses 6380 to 6383; choose another port
                            rule: self < 6380 || self > 6383
                        memoryShare:
                          description: |-
                            The maximum percentage of a node's cache that the group may use. Above it, the group evicts its own keys.
                            Default 100.
                          maximum: 100.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        mode:
                          description: |-
                            Which nodes keep near copies of the group's keys. With near (the default), any node keeps a near copy of the
                            keys that it reads often. With replicated, every member also keeps every key. With partitioned, there are no
                            near copies.
                          enum:
                          - near
                          - partitioned
                          - replicated
                          - null
                          nullable: true
                          type: string
                        name:
                          default: default
                          description: |-
                            The group's name: up to 63 letters, digits, dots, dashes and underscores, starting with a letter or digit.
                            Default `default`.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: >-
                              use letters, digits, dots, dashes and underscores, starting with a letter or
                              digit
                            rule: self.matches('^[a-zA-Z0-9][-._a-zA-Z0-9]*$')
                        negativeTtl:
                          description: |-
                            How long a 404 or 410 from the origin is cached (negative caching) when the origin sets no TTL. Default 10s. 0
                            turns this off.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        origin:
                          description: |-
                            The URL to load a value from on a cache miss (read-through). `{key}` is replaced by the percent-encoded key, and
                            `{+key}` does the same but keeps slashes. If the URL has neither, `/{+key}` is appended. Without an origin, a
                            miss returns 404.
                          maxLength: 4096
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must start with http:// or https://, as in http://catalog:8080/products/{key}
                            rule: self.matches(r'^(?i)https?://')
                          - message: >-
                              must have a host with no placeholder, user or password; put credentials in
                              originHeaders
                            rule: self.matches(r'^[^/]*//([^/?{}@:\[]+|\[[^/?@]+\])(:[0-9]{1,5})?([/?]|$)')
                          - message: "must not contain a space, a #fragment, or a placeholder other than {key} and {+key}"
                            rule: self.matches(r'^([^{}#\s]|\{\+?key\})*$')
                        originCa:
                          description: |-
                            The Secret key that holds the CA certificates, in PEM format, for verifying an https origin. Default: the
                            system's root certificates.
                          nullable: true
                          properties:
                            key:
                              default: token
                              description: >-
                                The key within the Secret. Outside Kubernetes, the name of a file in that
                                directory.
                              maxLength: 253
                              minLength: 1
                              pattern: ^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$
                              type: string
                            name:
                              description: |-
                                The name of a Secret in the CacheCluster's namespace. Outside Kubernetes, the name of a directory in
                                `--secrets-dir`.
                              maxLength: 253
                              minLength: 1
                              pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                              type: string
                          required:
                          - name
                          type: object
                        originHeaders:
                          description: Headers to add to every request to the origin. At most 16.
                          items:
                            description: A header to send to the origin. Set either `value` or `secret`.
                            properties:
                              name:
                                description: The header's name, such as Authorization.
                                maxLength: 128
                                minLength: 1
                                pattern: ^(?P<a_name_such_as_X_Api_Key>[-!#$%&'*+.^_`|~a-zA-Z0-9]+)$
                                type: string
                                x-kubernetes-validations:
                                - message: peerfill sets this header itself; remove it
                                  rule: "!(self.lowerAscii() in [\"connection\", \"content-length\", \"if-match\", \"if-modified-since\", \"if-none-match\", \"if-range\", \"if-unmodified-since\", \"keep-alive\", \"range\", \"te\", \"trailer\", \"transfer-encoding\", \"upgrade\"])"
                              secret:
                                description: The Secret key that holds the header's value.
                                nullable: true
                                properties:
                                  key:
                                    default: token
                                    description: >-
                                      The key within the Secret. Outside Kubernetes, the name of a file in that
                                      directory.
                                    maxLength: 253
                                    minLength: 1
                                    pattern: ^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$
                                    type: string
                                  name:
                                    description: |-
                                      The name of a Secret in the CacheCluster's namespace. Outside Kubernetes, the name of a directory in
                                      `--secrets-dir`.
                                    maxLength: 253
                                    minLength: 1
                                    pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                                    type: string
                                required:
                                - name
                                type: object
                              value:
                                description: The header's value, in plain text. For credentials, use `secret` instead.
                                maxLength: 4096
                                nullable: true
                                pattern: ^(?P<one_line_of_text>[^\x00-\x08\x0a-\x1f\x7f]*)$
                                type: string
                            required:
                            - name
                            type: object
                            x-kubernetes-validations:
                            - message: set either a value or a secret, but not both
                              rule: has(self.value) != has(self.secret)
                            - message: >-
                                this value would be visible in the CacheCluster and its ConfigMap; put it in a
                                Secret, and refer to it with `secret`
                              rule: "!has(self.value) || !(self.name.lowerAscii() in [\"authorization\", \"proxy-authorization\", \"cookie\"])"
                          maxItems: 16
                          type: array
                        proxyLimit:
                          description: "A rate limit on the group's proxy, for each client IP address, counted across the cluster. Default: no limit."
                          nullable: true
                          properties:
                            algorithm:
                              description: |-
                                The rate limiting algorithm. token_bucket (the default) refills at a steady rate. sliding_window never allows
                                more than `limit` requests in any window.
                              enum:
                              - token_bucket
                              - sliding_window
                              - null
                              nullable: true
                              type: string
                            limit:
                              description: The number of requests allowed in each window, from 1 to 1,000,000,000.
                              maximum: 1000000000.0
                              minimum: 1.0
                              type: integer
                            window:
                              description: The length of the window, from 1ms to 366 days.
                              minimum: 0
                              pattern: >-
                                ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                              x-kubernetes-int-or-string: true
                          required:
                          - limit
                          - window
                          type: object
                        proxyPort:
                          description: "A loopback port on which every node serves a caching reverse proxy for the origin's host. Default: off."
                          maximum: 65535.0
                          minimum: 1024.0
                          nullable: true
                          type: integer
                          x-kubernetes-validations:
                          - message: peerfill itself uses 6380 to 6383; choose another port
                            rule: self < 6380 || self > 6383
                        refreshQueue:
                          description: >-
                            The maximum number of the group's background refreshes that may be queued on
                            each member. Default 256.
                          maximum: 65535.0
                          minimum: 0.0
                          nullable: true
                          type: integer
                        refreshWeight:
                          description: >-
                            The group's weight when groups share the pool of background refreshes, from 1
                            to 100. Default 1.
                          maximum: 100.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        staleIfError:
                          description: >-
                            How long after its TTL a loaded value is still served if the origin fails.
                            Default 0s.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        staleWhileRevalidate:
                          description: >-
                            How long after its TTL a loaded value is still served while one background
                            refresh runs. Default 0s.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        tiers:
                          description: "The storage tiers that hold the group's entries, each with an optional TTL. Default: all configured tiers."
                          items:
                            description: A storage tier that a group uses.
                            properties:
                              name:
                                description: "The tier's name: memory, disk or objectStore."
                                enum:
                                - memory
                                - disk
                                - objectStore
                                maxLength: 16
                                type: string
                              ttl:
                                description: |-
                                  How long this tier keeps an entry after storing it. The entry's own TTL always applies too. If this is unset or
                                  0, only the entry's TTL applies.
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
                          - message: each tier may appear only once
                            rule: self.all(a, self.exists_one(b, a.name == b.name))
                        timeout:
                          description: How long the origin may send no data before the load fails. Default 30s.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: must not be 0, because every load would time out; omit it to use the default
                            rule: "!(self in [0]) && !(self in ['0', '0ms', '0s', '0m', '0h'])"
                        trustedProxies:
                          description: |-
                            The IP addresses and CIDR ranges of proxies whose X-Forwarded-For and X-Real-IP headers `proxyLimit` trusts. At
                            most 64. Default: none.
                          items:
                            maxLength: 49
                            pattern: >-
                              ^(?P<an_address_or_a_range_such_as_10_0_0_0_slash_8>[0-9a-fA-F]*[.:][0-9a-fA-F.:]+(/[0-9]{1,3})?)$
                            type: string
                          maxItems: 64
                          type: array
                        ttl:
                          description: |-
                            The TTL of a value when neither the origin nor the writer sets one. 0 means that it never expires. Default: 5m
                            for loaded values, and no expiry for written values.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                        ttlJitter:
                          description: |-
                            Shortens the TTL of each loaded value by a random amount, up to this percentage, so that values that were loaded
                            together do not expire together. Default 0, maximum 50.
                          maximum: 50.0
                          minimum: 0.0
                          nullable: true
                          type: integer
                        writeWait:
                          description: |-
                            How long writes that need an unreachable member wait for a failover, counted from when the member was found to
                            be unreachable. After that they fail with 503. Default 8s. With 0s, writes never wait.
                          minimum: 0
                          nullable: true
                          pattern: >-
                            ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                          x-kubernetes-int-or-string: true
                      type: object
                      x-kubernetes-validations:
                      - message: proxyPort needs an origin to proxy to; set origin, or remove proxyPort
                        rule: "!has(self.proxyPort) || has(self.origin)"
                      - message: >-
                          originCa applies only to an https origin; use an https origin, or remove
                          originCa
                        rule: "!has(self.originCa) || has(self.origin) && self.origin.matches('^(?i)https:')"
                    maxItems: 256
                    type: array
                    x-kubernetes-validations:
                    - message: each group must have a unique name
                      optionalOldSelf: true
                      rule: >-
                        oldSelf.hasValue() && oldSelf.value() == self || [self.map(g,
                        g.name)].all(list, list.all(it, list.indexOf(it) == list.lastIndexOf(it)))
                    - message: a port is used twice; give each proxyPort and memcachedPort a different number
                      optionalOldSelf: true
                      rule: >-
                        oldSelf.hasValue() && oldSelf.value() == self || [self.map(g, has(g.proxyPort),
                        g.proxyPort) + self.map(g, has(g.memcachedPort), g.memcachedPort)].all(list,
                        list.all(it, list.indexOf(it) == list.lastIndexOf(it)))
                  maxValueSize:
                    description: |-
                      The size of the largest value that is cached. Default 64Mi. A value is also limited to half of `disk.size`, or
                      to a quarter of `memory` if there is no disk and no object store.
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a Kubernetes quantity such as 64Mi
                      rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('0'))"
                  memory:
                    description: >-
                      The limit on the resident memory of the whole process. Default 256Mi, minimum
                      32Mi.
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 32Mi, written as a Kubernetes quantity such as 256Mi or 2Gi
                      rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && (type(self) == int ? quantity('0').add(self) : quantity(self.trim())).compareTo(quantity('32Mi')) >= 0"
                  objectStore:
                    description: |-
                      Experimental: this tier has not been run against a real cloud provider's object store. Enables a storage tier in
                      S3, GCS, Azure or a shared directory, below the disk. Default: off.
                    nullable: true
                    properties:
                      blockCache:
                        description: >-
                          The amount of `memory` that caches blocks of values read from the bucket.
                          Default 1/32 of `memory`, maximum 1/8.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                      collectInterval:
                        description: |-
                          The minimum time between garbage collections, which free the space of deleted and expired values, from 1s to
                          24h. Default 1m.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a duration from 1s to 24h
                          rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('1s') && (timestamp(int(self)) - timestamp(0)) <= duration('24h') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('1s') && duration(self) <= duration('24h')"
                      indexCache:
                        description: >-
                          The amount of `memory` that caches the bucket's index. Default 1/16 of
                          `memory`, maximum 1/8.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                      packUpTo:
                        description: |-
                          Values up to this size are packed together into shared objects. A larger value gets its own object. Default
                          256Ki, maximum 1Mi.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be at most 1Mi
                          rule: "!(type(self) == int || isQuantity(self.trim())) || !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isGreaterThan(quantity('1Mi'))"
                      timeout:
                        description: >-
                          How long a read waits for the bucket before it falls back to the origin, from
                          10ms to 1m. Default 2s.
                        minimum: 0
                        nullable: true
                        pattern: >-
                          ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a duration from 10ms to 1m
                          rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('10ms') && (timestamp(int(self)) - timestamp(0)) <= duration('1m') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('10ms') && duration(self) <= duration('1m')"
                      url:
                        description: |-
                          The location of the data: s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or file:///directory.
                          Each ring needs its own prefix.
                        maxLength: 1024
                        minLength: 1
                        type: string
                        x-kubernetes-validations:
                        - message: >-
                            must be s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or
                            file:///directory, with no credentials and no query
                          rule: self.matches('^((s3|gs|az)://[^/@?#]|file:///)[^@?#]*$')
                    required:
                    - url
                    type: object
                  peerTimeout:
                    description: >-
                      How long a peer may leave a heartbeat unanswered before requests bypass it,
                      from 100ms to 1m. Default 1s.
                    minimum: 0
                    nullable: true
                    pattern: >-
                      ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a duration from 100ms to 1m
                      rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('100ms') && (timestamp(int(self)) - timestamp(0)) <= duration('1m') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('100ms') && duration(self) <= duration('1m')"
                  refreshPool:
                    description: |-
                      The number of background refreshes that a member runs at the same time, across all groups. Default 16, maximum
                      1,024.
                    maximum: 1024.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  shutdownGrace:
                    description: >-
                      How long a stopping member may take to hand off its data and finish its
                      requests. Default 25s, maximum 1h.
                    minimum: 0
                    nullable: true
                    pattern: >-
                      ^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)\s*)+)\s*$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a duration of at most 1h
                      rule: "type(self) == int || self.matches('^[0-9]+$') ? (timestamp(int(self)) - timestamp(0)) >= duration('0s') && (timestamp(int(self)) - timestamp(0)) <= duration('1h') : !self.matches('^([0-9]+(ms|s|m|h))+$') || duration(self) >= duration('0s') && duration(self) <= duration('1h')"
                type: object
                x-kubernetes-validations:
                - message: >-
                    maxValueSize must be between 1 byte and memory, or 32Gi with a disk or an
                    object store; change one of them
                  rule: "!has(self.maxValueSize) || !(type(self.maxValueSize) == int || isQuantity(self.maxValueSize.trim())) || [(type(self.maxValueSize) == int ? quantity('0').add(self.maxValueSize) : quantity(self.maxValueSize.trim()))].all(v, v.isGreaterThan(quantity('0')) && (has(self.disk) || has(self.objectStore) ? !v.isGreaterThan(quantity('32Gi')) : has(self.memory) ? !(type(self.memory) == int || isQuantity(self.memory.trim())) || !v.isGreaterThan((type(self.memory) == int ? quantity('0').add(self.memory) : quantity(self.memory.trim()))) : !v.isGreaterThan(quantity('256Mi'))))"
                - message: >-
                    a group uses the tier disk, which is not configured; add `disk`, or remove it
                    from the group's tiers
                  rule: >-
                    has(self.disk) || !has(self.groups) || self.groups.all(g, !has(g.tiers) ||
                    !g.tiers.exists(t, t.name == 'disk'))
                - message: >-
                    a group uses the tier objectStore, which is not configured; add `objectStore`,
                    or remove it from the group's tiers
                  rule: >-
                    has(self.objectStore) || !has(self.groups) || self.groups.all(g, !has(g.tiers)
                    || !g.tiers.exists(t, t.name == 'objectStore'))
                - message: "a group would lose entries to eviction despite `eviction: none`; add disk to its tiers"
                  rule: "!has(self.disk) || !has(self.eviction) || self.eviction != 'none' || !has(self.groups) || self.groups.all(g, !has(g.tiers) || g.tiers.size() == 0 || g.tiers.exists(t, t.name == 'disk'))"
              client:
                default:
                  resources:
                    limits: {}
                    requests: {}
                description: |-
                  Settings of the client that is injected into each pod whose `peerfill.dev/inject` label names this CacheCluster.
                  A change applies only to new pods.
                properties:
                  adminPort:
                    default: 6382
                    description: >-
                      The port on the pod's IP address that serves /health, /ready and /metrics.
                      Default 6382.
                    maximum: 65535.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                  image:
                    description: "The client's container image. Default: the image that the members run."
                    maxLength: 1024
                    minLength: 1
                    nullable: true
                    pattern: ^\S+$
                    type: string
                  memory:
                    default: 64Mi
                    description: >-
                      The limit on the client's resident memory, including its near copies. Default
                      64Mi, minimum 32Mi.
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 32Mi, written as a Kubernetes quantity such as 256Mi or 2Gi
                      rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && (type(self) == int ? quantity('0').add(self) : quantity(self.trim())).compareTo(quantity('32Mi')) >= 0"
                  port:
                    default: 6380
                    description: The loopback port on which the client serves the app API. Default 6380.
                    maximum: 65535.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                  resources:
                    default:
                      limits: {}
                      requests: {}
                    description: The CPU and memory requests and limits of the client container.
                    properties:
                      limits:
                        default: {}
                        description: |-
                          The container's resource limits. Default: no CPU limit unless the chart sets one, and a memory limit of `memory`
                          plus 1/8 of it or plus 32Mi, whichever is more.
                        properties:
                          cpu:
                            description: An amount of CPU, such as 100m or 1.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be an amount of CPU such as 100m, 0.5 or 2
                              rule: "type(self) == int ? self >= 0 : self.matches('^([0-9]+[.]?[0-9]*|[.][0-9]+)m?$')"
                          memory:
                            description: An amount of memory, such as 96Mi.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a Kubernetes quantity such as 64Mi
                              rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('0'))"
                        type: object
                      requests:
                        default: {}
                        description: |-
                          The container's resource requests. Default: 10m of CPU unless the chart sets another amount, and as much memory as
                          the memory limit.
                        properties:
                          cpu:
                            description: An amount of CPU, such as 100m or 1.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be an amount of CPU such as 100m, 0.5 or 2
                              rule: "type(self) == int ? self >= 0 : self.matches('^([0-9]+[.]?[0-9]*|[.][0-9]+)m?$')"
                          memory:
                            description: An amount of memory, such as 96Mi.
                            nullable: true
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a Kubernetes quantity such as 64Mi
                              rule: "(type(self) == int || self.trim().matches('^[0-9]*[.]?[0-9]*([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?$') && isQuantity(self.trim())) && !(type(self) == int ? quantity('0').add(self) : quantity(self.trim())).isLessThan(quantity('0'))"
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: port and adminPort are the same; change one of them
                  rule: "(has(self.port) ? self.port : 6380) != (has(self.adminPort) ? self.adminPort : 6382)"
              mutualTls:
                default: true
                description: |-
                  Whether nodes use mutual TLS on the peer port, with certificates from this CacheCluster's own CA. Default true.
                  It cannot be changed after creation.
                type: boolean
                x-kubernetes-validations:
                - message: >-
                    mutualTls cannot be changed, because nodes with and without TLS cannot
                    communicate; delete and recreate the CacheCluster, then restart its client pods
                  rule: self == oldSelf
              networkPolicy:
                default: false
                description: |-
                  Whether to create a NetworkPolicy that opens the peer port only to members, their clients and the operator.
                  Default false.
                type: boolean
              objectStoreSecret:
                description: |-
                  A Secret with credentials for the object store. Its keys, such as AWS_ACCESS_KEY_ID, become environment
                  variables of the member container only.
                nullable: true
                properties:
                  name:
                    description: The name of a Secret in the CacheCluster's namespace.
                    maxLength: 253
                    minLength: 1
                    pattern: ^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                    type: string
                required:
                - name
                type: object
              podTemplate:
                description: |-
                  A pod template that is merged over the members' default template. It may add containers. The member's own
                  container is named `peerfill`.
                properties:
                  metadata:
                    description: The labels and annotations of the members' pods.
                    properties:
                      labels:
                        additionalProperties:
                          nullable: true
                          type: string
                        description: Extra labels for the members' pods.
                        nullable: true
                        type: object
                        x-kubernetes-validations:
                        - message: >-
                            a member's pod already has the cache on localhost; remove the label
                            peerfill.dev/inject
                          rule: "!('peerfill.dev/inject' in self)"
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicas:
                default: 3
                description: The number of members in the ring. Default 3.
                format: int32
                maximum: 1024.0
                minimum: 0.0
                type: integer
              service:
                description: |-
                  If set, the operator creates the Service NAME-peerfill-api, which serves the app API and requires a bearer
                  token.
                nullable: true
                properties:
                  corsOrigins:
                    description: |-
                      The web origins that browsers may call the app API from (CORS), such as `https://shop.example`, with no path.
                      Default: none.
                    items:
                      maxLength: 300
                      pattern: ^https?://([-a-z0-9.]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?$
                      type: string
                    maxItems: 64
                    type: array
                  tokenSecret:
                    description: "The Secret key that holds the token. Applications send it as `Authorization: Bearer TOKEN`."
                    properties:
                      key:
                        default: token
                        description: >-
                          The key within the Secret. Outside Kubernetes, the name of a file in that
                          directory.
                        maxLength: 253
                        minLength: 1
                        pattern: ^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$
                        type: string
                      name:
                        description: |-
                          The name of a Secret in the CacheCluster's namespace. Outside Kubernetes, the name of a directory in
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
                description: >-
                  The StorageClass and the retention policy of the volume claims that are created
                  for `cache.disk`.
                nullable: true
                properties:
                  storageClassName:
                    description: |-
                      The StorageClass of the claims. Default: the Kubernetes cluster's default class. A change moves each member to a
                      new claim.
                    maxLength: 253
                    nullable: true
                    pattern: ^(?P<the_name_of_a_StorageClass>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$
                    type: string
                  whenDeleted:
                    description: |-
                      What happens to the claims when the CacheCluster is deleted, `cache.disk` is removed or the StorageClass
                      changes: Delete (the default) or Retain.
                    enum:
                    - Retain
                    - Delete
                    - null
                    nullable: true
                    type: string
                  whenScaled:
                    description: "What happens to the claim of a member that is removed by scaling down: Retain (the default) or Delete."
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
              rule: "!has(self.cache.groups) || [self.client.port, self.client.adminPort] == [6380, 6382] || [[self.client.port, self.client.adminPort]].all(taken, self.cache.groups.all(g, !(g.?proxyPort.orValue(0) in taken)))"
            - message: >-
                a group's memcachedPort is also client.port or client.adminPort; change one of
                them
              rule: "!has(self.cache.groups) || [self.client.port, self.client.adminPort] == [6380, 6382] || [[self.client.port, self.client.adminPort]].all(taken, self.cache.groups.all(g, !(g.?memcachedPort.orValue(0) in taken)))"
          status:
            description: The state of the cache, as last observed by the operator.
            nullable: true
            properties:
              clientDefaults:
                description: >-
                  What a new pod's client gets where neither `spec.client` nor the pod's
                  annotations choose.
                nullable: true
                properties:
                  cpuLimit:
                    description: The CPU limit from the chart's values, if there is one.
                    nullable: true
                    type: string
                  cpuRequest:
                    default: ""
                    description: The CPU request from the chart's values.
                    type: string
                  firstRelease:
                    default: false
                    description: >-
                      Whether that image is of the first release, whose clients can be probed only
                      over HTTP.
                    type: boolean
                  image:
                    default: ""
                    description: >-
                      The last image that all members ran while the ring was ready, or the operator's
                      image until then.
                    type: string
                type: object
              clients:
                description: >-
                  The pods that are labelled for this cache. Finished pods, and pods that are
                  being deleted, are not counted.
                nullable: true
                properties:
                  missing:
                    default: 0
                    description: The number of pods that have the label, but no client.
                    format: int32
                    type: integer
                  outdated:
                    default: 0
                    description: >-
                      How many of those have a client that differs from the one that a new pod would
                      get.
                    format: int32
                    type: integer
                  running:
                    default: 0
                    description: The number of pods that have a client of this cache.
                    format: int32
                    type: integer
                type: object
              conditions:
                default: []
                description: |-
                  Ready: every member is in the ring, has the latest membership and settings, and is settled. Progressing: a
                  change is in progress. Degraded: something needs attention, and the message says what. UpgradePending: the
                  members keep the pod template of an earlier operator version until you restart them. MemberLost: a member
                  exited, stopped answering or left because another container in its pod was not ready, and it is not back in the
                  ring yet. ClientsDegraded: the namespace refuses pods with a client, or some pods have no client or an outdated
                  one.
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
                description: The epoch (version number) of the latest membership.
                format: int64
                type: integer
              image:
                default: ""
                description: The image of the members' pod template.
                type: string
              observedGeneration:
                default: 0
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: The number of member pods that are ready, in the ring and responding.
                format: int32
                type: integer
              reason:
                default: ""
                description: The reason of the most important current condition.
                type: string
              replicas:
                default: 0
                description: The number of member pods that exist.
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
            the name is used in DNS names and labels; use up to 43 lower-case letters,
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
# {{ end }}
