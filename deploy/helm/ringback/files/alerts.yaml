# Prometheus alerting rules. docs/operations.md says what to do about each alert.
groups:
  - name: ringback
    rules:
      - alert: RingbackNoDispatcher
        expr: absent(ringback_requests_in_flight)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No dispatcher is reporting metrics, so nothing is being delivered.
      - alert: RingbackPublishesFail
        expr: sum(rate(ringback_publishes_refused_total{code=~"Unavailable|Internal"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Events cannot be stored.
      - alert: RingbackDeliveryIsLate
        expr: max(ringback_oldest_due_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A due message has waited {{ $value | humanizeDuration }} for a dispatcher.
      - alert: RingbackStorageFills
        expr: max(ringback_storage_used_ratio) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanizePercentage }} of the event storage is used.'
      - alert: RingbackStorageIsFull
        expr: max(ringback_storage_used_ratio) > 0.88
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Event storage is full or nearly full, so events are being rejected or soon will be.
      - alert: RingbackBrokerDiskFails
        expr: max(ringback_broker_disks_failing) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A broker's disk is full, or has failed a write.
      - alert: RingbackMostAttemptsFail
        expr: sum(rate(ringback_attempts_total{outcome!="success"}[10m])) / sum(rate(ringback_attempts_total[10m])) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Nearly every attempt fails. Outbound networking may be broken.
      - alert: RingbackHistoryLags
        expr: max(ringback_audit_lag_messages) > 10000 or absent(ringback_audit_lag_messages)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The history is behind. Delivery is not affected.
      - alert: RingbackLimitsAreLocal
        expr: max(ringback_limiter_degraded) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A dispatcher cannot reach Redis, and is enforcing a conservative share of each limit.
      - alert: RingbackQueueEntriesLost
        expr: sum(increase(ringback_reconciled_total{reason="lost"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Pending deliveries had no queue entry, and were queued again.
      - alert: RingbackCallsStalled
        expr: max(ringback_stalled_calls) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A dispatcher keeps retrying calls to NATS that fail.
      - alert: RingbackMessageSetAside
        expr: sum(increase(ringback_set_aside_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A stored message could not be decoded, and was set aside.
      - alert: RingbackDataLost
        expr: max(ringback_data_losses) > 0
        labels: {severity: critical}
        annotations:
          summary: A stream was deleted, purged or restored in the last 24 hours. Revoked keys may work again.
