# Every replica reports the same gauges from the database, so those take `max`; counters are each
# replica's own, and take `sum`. A replica that cannot read the database has stale gauges.
groups:
  - name: wavry
    rules:
      - alert: WavryAuthFailures
        expr: sum(rate(wavry_master_auth_attempts_total{result="fail"}[2m])) * 60 > 1000
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Over 1,000 logins a minute are failing
          runbook: docs/operate/runbooks.md#wavryauthfailures

      # One relay of three is a third, and no emergency unless it was the last.
      - alert: WavryRelaysOffline
        expr: |
          max(wavry_master_relays_trusted{link="offline"} and on (instance) wavry_master_database_up == 1)
            > 0.2 * max(sum by (instance) (wavry_master_relays_trusted) and on (instance) wavry_master_database_up == 1)
          and (
            max(wavry_master_relays_trusted{link="offline"}) > 1
            or max(wavry_master_relays_trusted{link="online"}) == 0
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Over a fifth of the trusted relays are offline
          runbook: docs/operate/runbooks.md#wavryrelaysoffline

      # The usual rate is the mean of the day that ended an hour ago. It takes six hours of history,
      # and 30 leases a minute, since ten times next to nothing is still next to nothing.
      - alert: WavryLeaseSpike
        expr: |
          sum(rate(wavry_master_leases_issued_total[5m]))
            > 10 * avg_over_time(sum(rate(wavry_master_leases_issued_total[5m]))[1d:5m] offset 1h)
          and sum(rate(wavry_master_leases_issued_total[5m])) * 60 > 30
          and count_over_time(sum(rate(wavry_master_leases_issued_total[5m]))[1d:5m] offset 1h) >= 72
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Leases are being issued at over ten times the usual rate
          runbook: docs/operate/runbooks.md#wavryleasespike

      # For each replica, so that healthy ones do not hide it. On a quiet master one slow request is
      # the 99th percentile, so there must be five.
      - alert: WavryMasterSlow
        expr: |
          histogram_quantile(0.99, rate(wavry_master_request_duration_seconds_bucket[5m])) > 0.5
          and on (instance)
            increase(wavry_master_request_duration_seconds_count[5m])
            - on (instance) increase(wavry_master_request_duration_seconds_bucket{le="0.5"}[5m]) >= 5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A master's 99th percentile is over 500 ms
          runbook: docs/operate/runbooks.md#wavrymasterslow

      # With a short signing_overlap_days every key comes this close, so a handover that is still to
      # come excuses it.
      - alert: WavrySigningKeyExpiring
        expr: |
          max(wavry_master_signing_key_expiry_timestamp_seconds and wavry_master_database_up == 1) - time() < 14 * 86400
          and max(wavry_master_signing_key_handover_timestamp_seconds and wavry_master_database_up == 1) < time()
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The signing key ends within two weeks, and none is taking over
          runbook: docs/operate/runbooks.md#wavrysigningkeyexpiring

      - alert: WavryRootKeyNeeded
        expr: max(wavry_master_root_key_needed_timestamp_seconds > 0 and wavry_master_database_up == 1) - time() < 30 * 86400
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The offline root key must sign more keys within 30 days
          runbook: docs/operate/runbooks.md#wavryrootkeyneeded

      # The time is in the database, so a restart between two scrapes loses no trip.
      - alert: WavryCanaryTripped
        expr: time() - max(wavry_master_canary_last_trip_timestamp_seconds > 0) < 86400
        labels:
          severity: critical
        annotations:
          summary: A canary token was used within the last day
          runbook: docs/operate/runbooks.md#wavrycanarytripped

      - alert: WavryDatabaseDown
        expr: wavry_master_database_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A master cannot read its database or its keys
          runbook: docs/operate/runbooks.md#wavrydatabasedown

      # A target is a master by its job, by its pod's label or name, or by what it has served within
      # a day. Kubernetes drops a target with its pod, so the last part fires when none is left.
      - alert: WavryMasterDown
        expr: |
          up{job=~"(.*/)?wavry-master"} == 0
          or up{app_kubernetes_io_name="wavry-master"} == 0
          or up{pod=~"wavry-master-[a-z0-9]+-[a-z0-9]{5}"} == 0
          or (up == 0 and on (job, instance) present_over_time(wavry_master_database_up[1d]))
          or (
            max(present_over_time(wavry_master_database_up[1d]))
            unless on () (up and on (job, instance) present_over_time(wavry_master_database_up[1d]))
            unless on () up{job=~"(.*/)?wavry-master"}
            unless on () up{app_kubernetes_io_name="wavry-master"}
          )
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A master does not answer Prometheus
          runbook: docs/operate/runbooks.md#wavrymasterdown

      - alert: WavryRelayDown
        expr: |
          up{job=~"(.*/)?wavry-relay"} == 0
          or up{app_kubernetes_io_name="wavry-relay"} == 0
          or up{pod=~"wavry-relay-[a-z0-9]{5}"} == 0
          or (up == 0 and on (job, instance) present_over_time(wavry_relay_master_configured[1d]))
          or (
            max(present_over_time(wavry_relay_master_configured[1d]))
            unless on () (up and on (job, instance) present_over_time(wavry_relay_master_configured[1d]))
            unless on () up{job=~"(.*/)?wavry-relay"}
            unless on () up{app_kubernetes_io_name="wavry-relay"}
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A relay does not answer Prometheus
          runbook: docs/operate/runbooks.md#wavryrelaydown

      # One burst leaves the window before the ten minutes are up.
      - alert: WavryKernelDrops
        expr: rate(wavry_relay_kernel_drops_total[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The kernel is dropping a relay's packets
          runbook: docs/operate/runbooks.md#wavrykerneldrops

      # A relay that runs on lease keys alone has no master to lose.
      - alert: WavryMasterLinkLost
        expr: wavry_relay_master_connected == 0 and wavry_relay_master_configured == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A relay has no push link to its master
          runbook: docs/operate/runbooks.md#wavrymasterlinklost

      - alert: WavryClockSkew
        expr: abs(wavry_relay_clock_offset_seconds) >= 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A relay's clock is 10 s or more from the master's
          runbook: docs/operate/runbooks.md#wavryclockskew
