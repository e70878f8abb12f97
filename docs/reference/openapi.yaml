openapi: 3.1.0
info:
  title: peerfill app API
  version: "1"
  description: The HTTP API that every node serves to apps. api.md explains it.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:6380
    description: The group `default`
  - url: http://127.0.0.1:6380/groups/{group}
    description: Any declared group
    variables:
      group: {default: default}
# The token is for the --public-listen port alone.
security: [{}, {token: []}]

paths:
  /cache/_mget:
    post:
      operationId: getMany
      summary: Read up to 10,000 keys, loading as a GET does
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [keys]
              additionalProperties: false
              properties:
                keys: {type: array, maxItems: 10000, items: {type: string}}
            example: {keys: [a, b]}
      responses:
        "200":
          description: A key with no value is in neither map
          content:
            application/json:
              schema:
                type: object
                required: [values, errors]
                properties:
                  values: {type: object, additionalProperties: {$ref: "#/components/schemas/Base64"}}
                  errors: {$ref: "#/components/schemas/Causes"}
                  codes: {$ref: "#/components/schemas/Codes"}
        "400": {$ref: "#/components/responses/BadInput"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
  /cache/_mset:
    post:
      operationId: putMany
      summary: Write up to 10,000 keys, each by itself
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [items]
              additionalProperties: false
              properties:
                items:
                  type: object
                  maxProperties: 10000
                  propertyNames: {minLength: 1, maxLength: 1024}
                  additionalProperties:
                    type: object
                    required: [value]
                    additionalProperties: false
                    properties:
                      value: {$ref: "#/components/schemas/Base64"}
                      ttl: {$ref: "#/components/schemas/OptionalDuration"}
                      tags: {type: [array, "null"], maxItems: 64, items: {$ref: "#/components/schemas/Tag"}}
            example: {items: {a: {value: aGk=, ttl: 30s, tags: [t]}}}
      responses:
        "204": {description: All items were written}
        "400": {$ref: "#/components/responses/BadInput"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
  /cache/{key}:
    parameters: [{$ref: "#/components/parameters/Key"}]
    get:
      operationId: get
      summary: Read a value, which a miss loads from the group's origin
      parameters:
        - {name: X-Lease, in: header, description: "Get-or-set: on a miss, one caller has this long to PUT the value", schema: {type: string}, example: 10s}
        - {name: Range, in: header, schema: {type: string}, example: bytes=0-1}
        - {$ref: "#/components/parameters/IfMatch"}
        - {$ref: "#/components/parameters/IfNoneMatch"}
        - {name: traceparent, in: header, description: Sent on to the origin with a load, schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "206": {$ref: "#/components/responses/Value"}
        "304": {description: The value has that ETag}
        "400": {$ref: "#/components/responses/BadInput"}
        "404":
          description: There is no value
          headers:
            X-Lease-Token: {description: This caller has the fill lease, schema: {type: string}}
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Error"}
        "412": {$ref: "#/components/responses/ConditionFailed"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "416": {$ref: "#/components/responses/PastLimit"}
        "502": {$ref: "#/components/responses/OriginFailed"}
        "503": {$ref: "#/components/responses/NotNow"}
        "504": {$ref: "#/components/responses/OriginFailed"}
    head:
      operationId: peek
      summary: A stored value's headers; it never loads
      responses:
        "200": {description: There is a value}
        "400": {description: The request is invalid}
        "404": {description: There is no value}
        "414": {description: The key is too long}
        "503": {description: The ring cannot take the request now}
    put:
      operationId: put
      summary: Write a value
      parameters:
        - {name: X-TTL, in: header, description: A duration; 0 never expires, schema: {type: string}, example: 60s}
        - {name: X-Tags, in: header, description: Up to 64 tags separated by commas, schema: {type: string}, example: "a,b"}
        - {name: X-Lease-Token, in: header, schema: {type: string}}
        - {$ref: "#/components/parameters/IfMatch"}
        - {$ref: "#/components/parameters/IfNoneMatch"}
      requestBody:
        description: The value, of any type. Readers get the same Content-Type
        content:
          application/octet-stream: {}
      responses:
        "204":
          description: No node serves an older value
          headers:
            ETag: {required: true, schema: {type: string}}
        "400": {$ref: "#/components/responses/BadInput"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/ConditionFailed"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
        "507": {$ref: "#/components/responses/Full"}
    delete:
      operationId: delete
      summary: Remove a value, if there is one
      parameters: [{$ref: "#/components/parameters/IfMatch"}]
      responses:
        "204": {description: No node serves the value}
        "400": {$ref: "#/components/responses/BadInput"}
        "412": {$ref: "#/components/responses/ConditionFailed"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
  /counters/{key}:
    parameters: [{$ref: "#/components/parameters/Key"}]
    post:
      operationId: count
      summary: Add to a counter, which starts from 0
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                delta: {type: [integer, "null"], format: int64, default: 1}
                ttl: {$ref: "#/components/schemas/OptionalDuration"}
            example: {delta: -2, ttl: 1m}
      responses:
        "200":
          description: The counter's new value
          content:
            application/json:
              schema:
                type: object
                required: [value]
                properties:
                  value: {type: integer, format: int64}
        "400": {$ref: "#/components/responses/BadInput"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
        "507": {$ref: "#/components/responses/Full"}
  /tags/{tag}:
    delete:
      operationId: purge
      summary: Remove every value that has the tag
      parameters: [{name: tag, in: path, required: true, schema: {$ref: "#/components/schemas/Tag"}}]
      responses:
        "204": {description: No node serves a value with this tag}
        "400": {$ref: "#/components/responses/BadInput"}
        "503": {$ref: "#/components/responses/NotNow"}
  /flush:
    post:
      operationId: flush
      summary: Empty the group; locks and limits stay
      responses:
        "204": {description: The group is empty on every node}
        "400": {$ref: "#/components/responses/BadInput"}
        "503": {$ref: "#/components/responses/NotNow"}
  /locks/{key}:
    parameters: [{$ref: "#/components/parameters/Key"}]
    post:
      operationId: acquire
      summary: Take a lock
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                ttl: {$ref: "#/components/schemas/OptionalDuration", description: From 1ms to 1h, default: 30s}
                retry_count: {type: [integer, "null"], minimum: 0, maximum: 3600000, default: 0}
                retry_delay: {$ref: "#/components/schemas/OptionalDuration", default: 100ms}
            example: {ttl: 30s, retry_count: 0, retry_delay: 100ms}
      responses:
        "200":
          description: The caller now holds the lock
          content:
            application/json:
              schema:
                type: object
                required: [acquired, token, fencing_token]
                properties:
                  acquired: {const: true}
                  token: {type: string, description: The secret that extends or releases the lock}
                  fencing_token: {type: integer, minimum: 0, maximum: 9007199254740991}
        "409":
          description: Another caller holds the lock
          content:
            application/json:
              schema:
                type: object
                required: [acquired]
                properties:
                  acquired: {const: false}
        "400": {$ref: "#/components/responses/BadInput"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
    put:
      operationId: extend
      summary: Hold a lock for `ttl` from now
      parameters: [{$ref: "#/components/parameters/LockToken"}]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                ttl: {$ref: "#/components/schemas/OptionalDuration", description: From 1ms to 1h, default: 30s}
      responses:
        "200":
          description: The lock is extended
          content:
            application/json:
              schema:
                type: object
                required: [extended]
                properties:
                  extended: {const: true}
        "400": {$ref: "#/components/responses/BadInput"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
    delete:
      operationId: release
      summary: Release a lock
      parameters: [{$ref: "#/components/parameters/LockToken"}]
      responses:
        "200":
          description: The lock is released
          content:
            application/json:
              schema:
                type: object
                required: [released]
                properties:
                  released: {const: true}
        "400": {$ref: "#/components/responses/BadInput"}
        "409": {$ref: "#/components/responses/Conflict"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
  /ratelimit/{key}:
    parameters: [{$ref: "#/components/parameters/Key"}]
    post:
      operationId: limit
      summary: Count one request against a limit
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [limit, window]
              additionalProperties: false
              properties:
                limit: {type: integer, minimum: 1, maximum: 1000000000}
                window: {$ref: "#/components/schemas/Duration", description: From 1ms to 366 days}
                algorithm: {enum: [token_bucket, sliding_window, null], default: token_bucket}
            example: {limit: 100, window: 1m}
      responses:
        "200": {$ref: "#/components/responses/Allowance"}
        "400": {$ref: "#/components/responses/BadInput"}
        "413": {$ref: "#/components/responses/PastLimit"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "429": {$ref: "#/components/responses/Allowance"}
        "503": {$ref: "#/components/responses/NotNow"}
  /subscribe/{glob}:
    get:
      operationId: subscribe
      summary: Events for the keys that match, from the whole cluster
      parameters: [{name: glob, in: path, required: true, schema: {type: string, minLength: 1}, example: "user:*"}]
      responses:
        "200":
          description: 'Server-sent events, such as `data: {"key":"k","type":"set"}`'
          content:
            text/event-stream: {}
        "400": {$ref: "#/components/responses/BadInput"}
        "503": {$ref: "#/components/responses/NotNow"}
  /stats:
    get:
      operationId: stats
      summary: The group's size across the cluster
      responses:
        "200":
          description: Each key is counted once
          content:
            application/json:
              schema:
                type: object
                required: [keys, bytes]
                properties:
                  keys: {type: integer}
                  bytes: {type: integer}
                  unreachable_members: {type: integer}
  /cluster/nodes:
    get:
      operationId: nodes
      summary: The membership, as this node has it
      responses:
        "200":
          description: The members
          content:
            application/json:
              schema:
                type: object
                required: [self, epoch, settled, node_count, nodes]
                properties:
                  self: {type: string}
                  epoch: {type: integer}
                  settled: {type: boolean}
                  problems: {$ref: "#/components/schemas/Problems"}
                  node_count: {type: integer}
                  nodes:
                    type: array
                    items:
                      type: object
                      required: [name, addr, status]
                      properties:
                        name: {type: string}
                        addr: {type: string}
                        status: {$ref: "#/components/schemas/Health"}
  /cluster/status:
    get:
      operationId: status
      summary: What the status page shows
      responses:
        "200":
          description: The members, those that are leaving, and this node
          content:
            application/json:
              schema:
                type: object
                required: [self, cluster, epoch, nodes]
                properties:
                  self: {type: string}
                  cluster: {type: [string, "null"]}
                  epoch: {type: integer}
                  nodes:
                    type: array
                    items:
                      type: object
                      required: [name, role, status, zone, share, report]
                      properties:
                        name: {type: string}
                        role: {enum: [member, leaving, client]}
                        status: {$ref: "#/components/schemas/Health"}
                        zone: {type: [string, "null"]}
                        share: {type: number, minimum: 0, maximum: 1}
                        report: {$ref: "#/components/schemas/Report"}
  /cluster/owner/{key}:
    parameters: [{$ref: "#/components/parameters/Key"}]
    get:
      operationId: owner
      summary: The member that owns a key
      responses:
        "200":
          description: The owner's name
          content:
            application/json:
              schema:
                type: object
                required: [owner]
                properties:
                  owner: {type: string}
        "400": {$ref: "#/components/responses/BadInput"}
        "414": {$ref: "#/components/responses/PastLimit"}
        "503": {$ref: "#/components/responses/NotNow"}
  /health:
    get:
      operationId: health
      summary: Whether the process runs
      responses:
        "200": {description: The process is running, content: {application/json: {}}}
  /ready:
    get:
      operationId: ready
      summary: Whether the node is fit for traffic
      responses:
        "200": {description: The node is ready, content: {application/json: {}}}
        "503": {$ref: "#/components/responses/NotNow"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      responses:
        "200": {description: Metrics in Prometheus's text format, content: {text/plain: {}}}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  parameters:
    Key:
      name: key
      in: path
      required: true
      description: Any 1 to 1,024 bytes, percent-encoded
      schema: {type: string, minLength: 1, maxLength: 1024}
      example: product-42
    IfMatch: {name: If-Match, in: header, schema: {type: string}}
    IfNoneMatch: {name: If-None-Match, in: header, schema: {type: string}}
    LockToken: {name: X-Lock-Token, in: header, required: true, description: The token that the POST returned, schema: {type: string}}
  schemas:
    Duration:
      description: Such as 30s, 1h30m or 250ms, or whole seconds
      anyOf: [{type: string}, {type: integer, minimum: 0}]
      examples: [30s]
    OptionalDuration:
      anyOf: [{$ref: "#/components/schemas/Duration"}, {type: "null"}]
    Base64: {type: string, pattern: "^[A-Za-z0-9+/]*=*$"}
    Tag: {type: string, minLength: 1, maxLength: 256, description: A tag without commas, examples: [catalog]}
    Health: {enum: [up, silent, down]}
    Causes: {type: object, description: The error message of each key that failed, additionalProperties: {type: string}}
    Codes: {type: object, description: The error code of each key that failed, additionalProperties: {type: string}}
    Problems: {type: array, description: Settings that the node cannot apply, items: {type: string}}
    Error:
      type: object
      required: [code, error]
      properties:
        code: {type: string, description: "For programs; api.md lists them", examples: [unavailable, outcome_unknown, queued]}
        error: {type: string, description: "The cause, and how to fix it"}
        errors: {$ref: "#/components/schemas/Causes"}
        codes: {$ref: "#/components/schemas/Codes"}
    Fill:
      type: [object, "null"]
      description: In bytes
      required: [used, limit]
      properties:
        used: {type: integer}
        limit: {type: integer}
    Report:
      type: [object, "null"]
      description: Counts are since the node started. It is null from a node that did not answer.
      required: [version, uptime_seconds, settled, has_majority, hits, shared, misses, origin_loads, memory, disk, bucket_pending, arriving_slots, received_bytes]
      properties:
        version: {type: string}
        uptime_seconds: {type: integer}
        settled: {type: boolean}
        has_majority: {type: boolean, description: Whether the node has a quorum}
        hits: {type: integer}
        shared: {type: integer, description: Reads that waited for another's load}
        misses: {type: integer}
        origin_loads: {type: integer}
        memory: {$ref: "#/components/schemas/Fill"}
        disk: {$ref: "#/components/schemas/Fill"}
        bucket_pending: {type: [integer, "null"]}
        arriving_slots: {type: integer}
        received_bytes: {type: integer}
        groups: {type: [array, "null"], items: {type: string}}
        problems: {$ref: "#/components/schemas/Problems"}
  responses:
    Value:
      description: The value, or the part that was asked for
      headers:
        X-Cache: {required: true, schema: {type: string, enum: [HIT, MISS, STALE]}}
        X-TTL: {description: Seconds left if it expires, schema: {type: integer}}
        X-Tags: {schema: {type: string}}
        ETag: {required: true, schema: {type: string}}
      content:
        "*/*": {}
    Allowance:
      description: 200 if the request is allowed, and 429 if not
      headers:
        X-RateLimit-Limit: {required: true, schema: {type: integer}}
        X-RateLimit-Remaining: {required: true, schema: {type: integer}}
        X-RateLimit-Reset: {required: true, schema: {type: integer}}
        Retry-After: {description: Sent only with 429, schema: {type: integer}}
      content:
        application/json:
          schema:
            type: object
            required: [allowed, remaining, limit, resets_at]
            properties:
              allowed: {type: boolean}
              remaining: {type: integer}
              limit: {type: integer}
              resets_at: {type: integer, description: Unix seconds}
    BadInput:
      description: The request is invalid, or the group is not declared
      content: &error
        application/json:
          schema: {$ref: "#/components/schemas/Error"}
    Conflict: {description: "The fill lease or lock is not held, or the counter cannot be added to", content: *error}
    ConditionFailed: {description: If-Match or If-None-Match failed, content: *error}
    PastLimit: {description: "Past a limit, or past the value's end", content: *error}
    OriginFailed: {description: The origin failed or timed out, content: *error}
    Full: {description: "The cache is full, with `eviction: none`", content: *error}
    NotNow:
      description: The ring cannot take the request now
      headers:
        Retry-After: {required: true, schema: {type: integer}}
      content: *error
