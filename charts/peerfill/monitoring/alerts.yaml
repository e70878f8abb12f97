# The labels `cachecluster` and `role` of the nodes' metrics come from the chart's PodMonitors.
groups:
  - name: peerfill
    rules:
      - alert: PeerfillOperatorHasNoLeader
        expr: absent(peerfill_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          description: "No operator replica is the leader, so memberships are not updated when pods change. Check the operator's pods and logs."
      - alert: PeerfillOperatorFailing
        expr: sum(rate(peerfill_operator_reconciles_total{result="error"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          description: "The operator's requests to the API server keep failing or being rejected. Check the operator's log."
      - alert: PeerfillClusterDegraded
        expr: max by (cachecluster) (peerfill_operator_condition{condition="Degraded"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.cachecluster }} needs attention. `kubectl describe cachecluster` says why, and what to do."
      - alert: PeerfillClusterStuck
        expr: max by (cachecluster) (peerfill_operator_condition{condition="Progressing"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.cachecluster }} has had a change in progress for 30 minutes. Its Progressing condition says what it is waiting for."
      - alert: PeerfillMembersKeepFailing
        expr: sum by (cachecluster) (increase(peerfill_operator_member_losses_total[1h])) > 3
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.cachecluster }} has lost members several times within an hour. Its MemberLost Events say which members, and why."
      - alert: PeerfillNoMajority
        expr: peerfill_has_majority{role="member"} == 0 and peerfill_members > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          description: "{{ $labels.pod }} cannot reach a quorum of {{ $labels.cachecluster }}, so it does not serve cached values or accept writes. Check the network between the members."
      - alert: PeerfillMembersUnreachable
        expr: max by (cachecluster) (peerfill_unreachable_members) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          description: "Some nodes of {{ $labels.cachecluster }} cannot reach a member that is in the ring. Check network policies for port 6381."
      - alert: PeerfillInvalidationsPending
        expr: sum by (cachecluster) (peerfill_pending_invalidations) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          description: "Deletes or purges in {{ $labels.cachecluster }} are queued, so reads may return stale values. `peerfill status` shows which member is unavailable."
      - alert: PeerfillOriginFailing
        expr: >-
          sum by (cachecluster, group) (rate(peerfill_origin_loads_total{result=~"error|timeout"}[5m]))
          / sum by (cachecluster, group) (rate(peerfill_origin_loads_total[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          description: "Over 10% of the origin loads for the group {{ $labels.group }} in {{ $labels.cachecluster }} are failing. Check its origin."
      - alert: PeerfillDataDropped
        expr: sum by (cachecluster) (increase(peerfill_resets_total{role="member"}[15m])) > 0
        labels: {severity: info}
        annotations:
          description: "A member of {{ $labels.cachecluster }} lost contact with the ring and dropped its cached data. Expect more origin loads."
      - alert: PeerfillDiskFailing
        expr: rate(peerfill_disk_errors_total{role="member"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          description: "The disk of {{ $labels.pod }} in {{ $labels.cachecluster }} keeps failing, which lowers the hit ratio. The pod's log says why. Check whether its volume is full."
      - alert: PeerfillBucketFailing
        expr: >-
          sum by (cachecluster) (rate(peerfill_bucket_errors_total{role="member"}[5m]))
          / sum by (cachecluster) (rate(peerfill_bucket_requests_total{role="member"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          description: "Over 10% of the requests from {{ $labels.cachecluster }} to its bucket are failing, which lowers the hit ratio and can make writes fail. Check the bucket and objectStoreSecret."
