# promtool test rules rules.test.yml
# Time begins at 0, with a sample each minute.
rule_files:
  - rules.yml

tests:
  - name: failures are added up across replicas
    interval: 1m
    input_series:
      - {series: 'wavry_master_auth_attempts_total{instance="a", result="fail"}', values: 0+600x60}
      - {series: 'wavry_master_auth_attempts_total{instance="b", result="fail"}', values: 0+600x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavryAuthFailures, exp_alerts: [&AuthFailures {
          exp_labels: {severity: warning},
          exp_annotations: {
            summary: "Over 1,000 logins a minute are failing",
            runbook: "docs/operate/runbooks.md#wavryauthfailures"}}]}

  - name: successes are not failures
    interval: 1m
    input_series:
      - {series: 'wavry_master_auth_attempts_total{instance="a", result="fail"}', values: 0+900x60}
      - {series: 'wavry_master_auth_attempts_total{instance="a", result="success"}', values: 0+5000x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavryAuthFailures, exp_alerts: []}

  - name: three of ten relays are offline
    interval: 1m
    input_series:
      - {series: 'wavry_master_relays_trusted{instance="a", link="online"}', values: 7x60}
      - {series: 'wavry_master_relays_trusted{instance="a", link="offline"}', values: 3x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
      - {series: 'wavry_master_relays_trusted{instance="b", link="online"}', values: 7x60}
      - {series: 'wavry_master_relays_trusted{instance="b", link="offline"}', values: 3x60}
      - {series: 'wavry_master_database_up{instance="b"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 2m, alertname: WavryRelaysOffline, exp_alerts: []}
      - {eval_time: 10m, alertname: WavryRelaysOffline, exp_alerts: [&RelaysOffline {
          exp_labels: {severity: critical},
          exp_annotations: {
            summary: "Over a fifth of the trusted relays are offline",
            runbook: "docs/operate/runbooks.md#wavryrelaysoffline"}}]}

  - name: the only relay is offline
    interval: 1m
    input_series:
      - {series: 'wavry_master_relays_trusted{instance="a", link="online"}', values: 0x60}
      - {series: 'wavry_master_relays_trusted{instance="a", link="offline"}', values: 1x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavryRelaysOffline, exp_alerts: [*RelaysOffline]}

  - name: two of ten relays are offline
    interval: 1m
    input_series:
      - {series: 'wavry_master_relays_trusted{instance="a", link="online"}', values: 8x60}
      - {series: 'wavry_master_relays_trusted{instance="a", link="offline"}', values: 2x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavryRelaysOffline, exp_alerts: []}

  - name: one of three is offline, as two replicas both say
    interval: 1m
    input_series:
      - {series: 'wavry_master_relays_trusted{instance="a", link="online"}', values: 2x60}
      - {series: 'wavry_master_relays_trusted{instance="a", link="offline"}', values: 1x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
      - {series: 'wavry_master_relays_trusted{instance="b", link="online"}', values: 2x60}
      - {series: 'wavry_master_relays_trusted{instance="b", link="offline"}', values: 1x60}
      - {series: 'wavry_master_database_up{instance="b"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavryRelaysOffline, exp_alerts: []}

  - name: there is no relay yet
    interval: 1m
    input_series:
      - {series: 'wavry_master_relays_trusted{instance="a", link="online"}', values: 0x60}
      - {series: 'wavry_master_relays_trusted{instance="a", link="offline"}', values: 0x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavryRelaysOffline, exp_alerts: []}

  - name: leases go from 5 to 100 a minute
    interval: 1m
    input_series:
      - {series: 'wavry_master_leases_issued_total{instance="a"}', values: 0+5x600 3100+100x60}
    alert_rule_test:
      - {eval_time: 9h, alertname: WavryLeaseSpike, exp_alerts: []}
      - {eval_time: 10h20m, alertname: WavryLeaseSpike, exp_alerts: [&LeaseSpike {
          exp_labels: {severity: warning},
          exp_annotations: {
            summary: "Leases are being issued at over ten times the usual rate",
            runbook: "docs/operate/runbooks.md#wavryleasespike"}}]}

  - name: leases go from 20 to 100 a minute
    interval: 1m
    input_series:
      - {series: 'wavry_master_leases_issued_total{instance="a"}', values: 0+20x600 12100+100x60}
    alert_rule_test:
      - {eval_time: 10h20m, alertname: WavryLeaseSpike, exp_alerts: []}

  - name: an idle master gets a few users
    interval: 1m
    input_series:
      - {series: 'wavry_master_leases_issued_total{instance="a"}', values: 0x600 10+10x60}
    alert_rule_test:
      - {eval_time: 10h20m, alertname: WavryLeaseSpike, exp_alerts: []}

  - name: a fresh install gets many
    interval: 1m
    input_series:
      - {series: 'wavry_master_leases_issued_total{instance="a"}', values: 0x120 100+100x60}
    alert_rule_test:
      - {eval_time: 2h20m, alertname: WavryLeaseSpike, exp_alerts: []}

  - name: one replica is slow beside a busy one
    interval: 1m
    input_series:
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="a", le="0.5"}', values: 0+90x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="a", le="1"}', values: 0+100x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="a", le="+Inf"}', values: 0+100x60}
      - {series: 'wavry_master_request_duration_seconds_count{instance="a"}', values: 0+100x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="b", le="0.5"}', values: 0+9000x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="b", le="1"}', values: 0+9010x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="b", le="+Inf"}', values: 0+9010x60}
      - {series: 'wavry_master_request_duration_seconds_count{instance="b"}', values: 0+9010x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryMasterSlow, exp_alerts: [&MasterSlow {
          exp_labels: {instance: a, severity: warning},
          exp_annotations: {
            summary: "A master's 99th percentile is over 500 ms",
            runbook: "docs/operate/runbooks.md#wavrymasterslow"}}]}

  - name: a quiet master has the odd slow request
    interval: 1m
    input_series:
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="a", le="0.5"}', values: 0+2x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="a", le="1"}', values: 0+2.25x60}
      - {series: 'wavry_master_request_duration_seconds_bucket{instance="a", le="+Inf"}', values: 0+2.25x60}
      - {series: 'wavry_master_request_duration_seconds_count{instance="a"}', values: 0+2.25x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryMasterSlow, exp_alerts: []}

  - name: the signing key has 13 days and no heir
    interval: 1m
    input_series:
      - {series: 'wavry_master_signing_key_expiry_timestamp_seconds{instance="a"}', values: 1123200x60}
      - {series: 'wavry_master_signing_key_handover_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavrySigningKeyExpiring, exp_alerts: [&SigningKeyExpiring {
          exp_labels: {severity: critical},
          exp_annotations: {
            summary: "The signing key ends within two weeks, and none is taking over",
            runbook: "docs/operate/runbooks.md#wavrysigningkeyexpiring"}}]}

  - name: a handover is overdue
    interval: 1m
    input_series:
      - {series: 'wavry_master_signing_key_expiry_timestamp_seconds{instance="a"}', values: 1123200x60}
      - {series: 'wavry_master_signing_key_handover_timestamp_seconds{instance="a"}', values: 600x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 9m, alertname: WavrySigningKeyExpiring, exp_alerts: []}
      - {eval_time: 20m, alertname: WavrySigningKeyExpiring, exp_alerts: [*SigningKeyExpiring]}

  - name: no key signs
    interval: 1m
    input_series:
      - {series: 'wavry_master_signing_key_expiry_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_signing_key_handover_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavrySigningKeyExpiring, exp_alerts: [*SigningKeyExpiring]}

  - name: the signing key has 15 days and no heir
    interval: 1m
    input_series:
      - {series: 'wavry_master_signing_key_expiry_timestamp_seconds{instance="a"}', values: 1296000x60}
      - {series: 'wavry_master_signing_key_handover_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavrySigningKeyExpiring, exp_alerts: []}

  - name: a master has never read its keys
    interval: 1m
    input_series:
      - {series: 'wavry_master_signing_key_expiry_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_signing_key_handover_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: WavrySigningKeyExpiring, exp_alerts: []}

  - name: the root key is needed in 29 days
    interval: 1m
    input_series:
      - {series: 'wavry_master_root_key_needed_timestamp_seconds{instance="a"}', values: 2505600x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryRootKeyNeeded, exp_alerts: [&RootKeyNeeded {
          exp_labels: {severity: warning},
          exp_annotations: {
            summary: "The offline root key must sign more keys within 30 days",
            runbook: "docs/operate/runbooks.md#wavryrootkeyneeded"}}]}

  - name: the root key is needed in 31 days
    interval: 1m
    input_series:
      - {series: 'wavry_master_root_key_needed_timestamp_seconds{instance="a"}', values: 2678400x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryRootKeyNeeded, exp_alerts: []}

  - name: the root key is online
    interval: 1m
    input_series:
      - {series: 'wavry_master_root_key_needed_timestamp_seconds{instance="a"}', values: 0x60}
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryRootKeyNeeded, exp_alerts: []}

  - name: a canary trips, and a day passes
    interval: 1m
    input_series:
      - {series: 'wavry_master_canary_last_trip_timestamp_seconds{instance="a"}', values: 0x9 600x1500}
    alert_rule_test:
      - {eval_time: 5m, alertname: WavryCanaryTripped, exp_alerts: []}
      - {eval_time: 10m, alertname: WavryCanaryTripped, exp_alerts: [&CanaryTripped {
          exp_labels: {severity: critical},
          exp_annotations: {
            summary: "A canary token was used within the last day",
            runbook: "docs/operate/runbooks.md#wavrycanarytripped"}}]}
      - {eval_time: 25h, alertname: WavryCanaryTripped, exp_alerts: []}

  - name: one replica loses the database
    interval: 1m
    input_series:
      - {series: 'wavry_master_database_up{instance="a"}', values: 1x9 0x50}
      - {series: 'wavry_master_database_up{instance="b"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 11m, alertname: WavryDatabaseDown, exp_alerts: []}
      - {eval_time: 15m, alertname: WavryDatabaseDown, exp_alerts: [&DatabaseDown {
          exp_labels: {instance: a, severity: critical},
          exp_annotations: {
            summary: "A master cannot read its database or its keys",
            runbook: "docs/operate/runbooks.md#wavrydatabasedown"}}]}

  - name: a master restarts, and later dies
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="wavry-master"}', values: 1 0 1x9 0x50}
    alert_rule_test:
      - {eval_time: 1m, alertname: WavryMasterDown, exp_alerts: []}
      - {eval_time: 20m, alertname: WavryMasterDown, exp_alerts: [&MasterDown {
          exp_labels: {instance: a, job: wavry-master, severity: critical},
          exp_annotations: &MasterDownText {
            summary: "A master does not answer Prometheus",
            runbook: "docs/operate/runbooks.md#wavrymasterdown"}}]}

  - name: a relay restarts, and later dies
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="wavry-relay"}', values: 1 0 0 1x9 0x50}
    alert_rule_test:
      - {eval_time: 2m, alertname: WavryRelayDown, exp_alerts: []}
      - {eval_time: 20m, alertname: WavryRelayDown, exp_alerts: [&RelayDown {
          exp_labels: {instance: a, job: wavry-relay, severity: warning},
          exp_annotations: &RelayDownText {
            summary: "A relay does not answer Prometheus",
            runbook: "docs/operate/runbooks.md#wavryrelaydown"}}]}

  - name: pods that never answer, under the jobs that Kubernetes gives
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="kubernetes-pods", app_kubernetes_io_name="wavry-master"}', values: 0x60}
      - {series: 'up{instance="b", job="wavry/wavry-master"}', values: 0x60}
      - {series: 'up{instance="c", job="wavry/pods", pod="wavry-master-5d8f7c9b6-x2k4q"}', values: 0x60}
      - {series: 'up{instance="d", job="kubernetes-pods", app_kubernetes_io_name="wavry-relay"}', values: 0x60}
      - {series: 'up{instance="e", job="wavry-relays/wavry-relay"}', values: 0x60}
      - {series: 'up{instance="f", job="wavry/pods", pod="wavry-relay-x2k4q"}', values: 0x60}
      - {series: 'up{instance="g", job="kubernetes-pods", app_kubernetes_io_name="other"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryMasterDown, exp_alerts: [
          {exp_labels: {instance: a, job: kubernetes-pods, app_kubernetes_io_name: wavry-master, severity: critical},
           exp_annotations: *MasterDownText},
          {exp_labels: {instance: b, job: wavry/wavry-master, severity: critical},
           exp_annotations: *MasterDownText},
          {exp_labels: {instance: c, job: wavry/pods, pod: wavry-master-5d8f7c9b6-x2k4q, severity: critical},
           exp_annotations: *MasterDownText}]}
      - {eval_time: 20m, alertname: WavryRelayDown, exp_alerts: [
          {exp_labels: {instance: d, job: kubernetes-pods, app_kubernetes_io_name: wavry-relay, severity: warning},
           exp_annotations: *RelayDownText},
          {exp_labels: {instance: e, job: wavry-relays/wavry-relay, severity: warning},
           exp_annotations: *RelayDownText},
          {exp_labels: {instance: f, job: wavry/pods, pod: wavry-relay-x2k4q, severity: warning},
           exp_annotations: *RelayDownText}]}

  - name: daemons die under a job of any name
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="any"}', values: 1x9 0x50}
      - {series: 'wavry_master_database_up{instance="a", job="any"}', values: 1x9 stale}
      - {series: 'up{instance="b", job="any"}', values: 1x9 0x50}
      - {series: 'wavry_relay_master_configured{instance="b", job="any"}', values: 1x9 stale}
    alert_rule_test:
      - {eval_time: 9m, alertname: WavryMasterDown, exp_alerts: []}
      - {eval_time: 20m, alertname: WavryMasterDown, exp_alerts: [
          {exp_labels: {instance: a, job: any, severity: critical},
           exp_annotations: *MasterDownText}]}
      - {eval_time: 20m, alertname: WavryRelayDown, exp_alerts: [
          {exp_labels: {instance: b, job: any, severity: warning},
           exp_annotations: *RelayDownText}]}

  - name: the master's pod is replaced, and the last relay's is gone
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="any"}', values: 1x9 stale}
      - {series: 'wavry_master_database_up{instance="a", job="any"}', values: 1x9 stale}
      - {series: 'up{instance="b", job="any"}', values: _x10 1x50}
      - {series: 'wavry_master_database_up{instance="b", job="any"}', values: _x10 1x50}
      - {series: 'up{instance="c", job="any"}', values: 1x9 stale}
      - {series: 'wavry_relay_master_configured{instance="c", job="any"}', values: 1x9 stale}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryMasterDown, exp_alerts: []}
      - {eval_time: 20m, alertname: WavryRelayDown, exp_alerts: [
          {exp_labels: {severity: warning},
           exp_annotations: *RelayDownText}]}

  - name: the last master's pod is gone
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="any"}', values: 1x9 stale}
      - {series: 'wavry_master_database_up{instance="a", job="any"}', values: 1x9 stale}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryMasterDown, exp_alerts: [
          {exp_labels: {severity: critical},
           exp_annotations: *MasterDownText}]}

  - name: the kernel keeps dropping
    interval: 1m
    input_series:
      - {series: 'wavry_relay_kernel_drops_total{instance="a"}', values: 0+600x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryKernelDrops, exp_alerts: [&KernelDrops {
          exp_labels: {instance: a, severity: warning},
          exp_annotations: {
            summary: "The kernel is dropping a relay's packets",
            runbook: "docs/operate/runbooks.md#wavrykerneldrops"}}]}

  - name: the kernel drops one burst
    interval: 1m
    input_series:
      - {series: 'wavry_relay_kernel_drops_total{instance="a"}', values: 0 90000x60}
    alert_rule_test:
      - {eval_time: 4m, alertname: WavryKernelDrops, exp_alerts: []}
      - {eval_time: 12m, alertname: WavryKernelDrops, exp_alerts: []}

  - name: a relay loses its master
    interval: 1m
    input_series:
      - {series: 'wavry_relay_master_connected{instance="a"}', values: 1x9 0x50}
      - {series: 'wavry_relay_master_configured{instance="a"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 12m, alertname: WavryMasterLinkLost, exp_alerts: []}
      - {eval_time: 20m, alertname: WavryMasterLinkLost, exp_alerts: [&MasterLinkLost {
          exp_labels: {instance: a, severity: warning},
          exp_annotations: {
            summary: "A relay has no push link to its master",
            runbook: "docs/operate/runbooks.md#wavrymasterlinklost"}}]}

  - name: a relay has no master
    interval: 1m
    input_series:
      - {series: 'wavry_relay_master_connected{instance="a"}', values: 0x60}
      - {series: 'wavry_relay_master_configured{instance="a"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: WavryMasterLinkLost, exp_alerts: []}

  - name: a clock falls behind
    interval: 1m
    input_series:
      - {series: 'wavry_relay_clock_offset_seconds{instance="a"}', values: 2x9 -12x50}
    alert_rule_test:
      - {eval_time: 9m, alertname: WavryClockSkew, exp_alerts: []}
      - {eval_time: 20m, alertname: WavryClockSkew, exp_alerts: [&ClockSkew {
          exp_labels: {instance: a, severity: warning},
          exp_annotations: {
            summary: "A relay's clock is 10 s or more from the master's",
            runbook: "docs/operate/runbooks.md#wavryclockskew"}}]}
