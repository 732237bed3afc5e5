# For promtool: each alert is quiet until the minute at which it must fire.
rule_files: [../../configs/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_damaged_blocks{tenant="acme",volume="vm"}', values: 0x4 2x5}
    alert_rule_test:
      - {alertname: HoldfastDataDamaged, eval_time: 4m}
      - alertname: HoldfastDataDamaged
        eval_time: 5m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: critical}
            exp_annotations: {summary: "The volume acme/vm is damaged. 'tvm-agent repair' heals it from a good copy."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_rolled_back{tenant="acme",volume="vm"}', values: 0x4 1x5}
    alert_rule_test:
      - {alertname: HoldfastRollback, eval_time: 4m}
      - alertname: HoldfastRollback
        eval_time: 5m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: critical}
            exp_annotations: {summary: "The volume acme/vm was rolled back. 'tvm-agent recover' shows the ways forward."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_state{tenant="acme",volume="vm",state="silent"}', values: 0x4 1x5}
      - {series: 'holdfast_watch_state{tenant="acme",volume="vm",state="unreachable"}', values: 1x4 0x5}
    alert_rule_test:
      - {alertname: HoldfastServerSilent, eval_time: 4m}
      - alertname: HoldfastServerSilent
        eval_time: 5m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, state: silent, severity: critical}
            exp_annotations: {summary: "The server of acme/vm has given no verdict for longer than --silent-after."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_last_verdict_timestamp_seconds{tenant="acme",volume="vm",instance="a"}', values: 0+60x10 600x60}
      - {series: 'holdfast_watch_interval_seconds{instance="a"}', values: 600x70}
    alert_rule_test:
      - {alertname: HoldfastAuditsStopped, eval_time: 50m}
      - alertname: HoldfastAuditsStopped
        eval_time: 51m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, instance: a, severity: warning}
            exp_annotations: {summary: "The volume acme/vm has missed three audits. The status page says why."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_volumes{instance="a"}', values: 1x9 stale}
      - {series: 'holdfast_watch_volumes{instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: HoldfastWatchMissing, eval_time: 19m}
      - alertname: HoldfastWatchMissing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "A 'tvm-agent watch' is not running, is not scraped, or has no volume."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_volumes{instance="a"}', values: 0x30}
    alert_rule_test:
      - {alertname: HoldfastWatchMissing, eval_time: 9m}
      - alertname: HoldfastWatchMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "A 'tvm-agent watch' is not running, is not scraped, or has no volume."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_coverage_behind{tenant="acme",volume="vm"}', values: 0x9 1x70}
    alert_rule_test:
      - {alertname: HoldfastCoverageBehind, eval_time: 69m}
      - alertname: HoldfastCoverageBehind
        eval_time: 70m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: warning}
            exp_annotations: {summary: "The walk over acme/vm will miss its period. Raise --budget or --period."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_freshness_unconfirmed{tenant="acme",volume="vm"}', values: 0x9 1x70}
    alert_rule_test:
      - {alertname: HoldfastFreshnessUnconfirmed, eval_time: 69m}
      - alertname: HoldfastFreshnessUnconfirmed
        eval_time: 70m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: warning}
            exp_annotations: {summary: "Audits of acme/vm pass without the KMC, and could miss a rollback."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_webhooks_pending{tenant="acme",volume="vm"}', values: 0x9 3x30}
    alert_rule_test:
      - {alertname: HoldfastWebhookFailing, eval_time: 24m}
      - alertname: HoldfastWebhookFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: warning}
            exp_annotations: {summary: "The webhook does not take the events of acme/vm. The log says why."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_css_scrub_damaged_objects{instance="a"}', values: 0x4 1x5}
    alert_rule_test:
      - {alertname: HoldfastScrubFoundDamage, eval_time: 4m}
      - alertname: HoldfastScrubFoundDamage
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "The scrub on a found damage. Its log names the volumes."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_css_disk_free_bytes{instance="a"}', values: 11x9 9x30}
      - {series: 'holdfast_css_disk_size_bytes{instance="a"}', values: 100x40}
    alert_rule_test:
      - {alertname: HoldfastDiskFilling, eval_time: 24m}
      - alertname: HoldfastDiskFilling
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Less than a tenth of the disk of a is free."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_rpc_calls_total{instance="a",method="Prove",code="NotFound"}', values: 0+5x40}
      - {series: 'holdfast_rpc_calls_total{instance="a",method="Prove",code="DataLoss"}', values: 0x9 1+1x30}
    alert_rule_test:
      - {alertname: HoldfastServerErrors, eval_time: 24m}
      - alertname: HoldfastServerErrors
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a keeps failing calls. Its log says why."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_spare_nodes{tenant="acme",volume="vm"}', values: 2x4 1x4 0x80}
      - {series: 'holdfast_cluster_nodes{instance="a",state="up"}', values: 5x90}
      - {series: 'holdfast_cluster_nodes{instance="a",state="away"}', values: 0x4 1x85}
      - {series: 'holdfast_cluster_etcd_up{instance="a"}', values: 1x4 0x85}
      - {series: 'holdfast_cluster_shares{instance="a",state="intact"}', values: 4x90}
      - {series: 'holdfast_cluster_shares{instance="a",state="damaged"}', values: 1x4 0x4 1x80}
    alert_rule_test:
      - {alertname: HoldfastNoSpareNode, eval_time: 9m}
      - alertname: HoldfastNoSpareNode
        eval_time: 10m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: critical}
            exp_annotations: {summary: "The volume acme/vm can lose no more nodes."}
      - {alertname: HoldfastNodeAway, eval_time: 14m}
      - alertname: HoldfastNodeAway
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A node is away. If it is lost, 'css cluster replace' rebuilds its pieces."}
      - {alertname: HoldfastNodeCutOff, eval_time: 6m}
      - alertname: HoldfastNodeCutOff
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a can't reach etcd, and takes no writes."}
      - {alertname: HoldfastClusterNotHealing, eval_time: 69m}
      - alertname: HoldfastClusterNotHealing
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The cluster does not heal by itself. 'css cluster status' says why."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_kmc_behind_versions{tenant="acme",volume="vm"}', values: 1x9 0x9 2x40}
    alert_rule_test:
      - {alertname: HoldfastKMCBehind, eval_time: 49m}
      - alertname: HoldfastKMCBehind
        eval_time: 50m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, severity: warning}
            exp_annotations: {summary: "The KMC lacks the latest versions of acme/vm, so auditors could miss a rollback. Any command of the tenant brings it up to date, or says why it can't."}
  - interval: 1m
    input_series:
      - {series: 'holdfast_watch_unanswered_challenges{tenant="acme",volume="vm",state="settled"}', values: 1x70}
      - {series: 'holdfast_watch_unanswered_challenges{tenant="acme",volume="vm",state="expired"}', values: 0x4 1x70}
    alert_rule_test:
      - {alertname: HoldfastChallengeExpired, eval_time: 64m}
      - alertname: HoldfastChallengeExpired
        eval_time: 65m
        exp_alerts:
          - exp_labels: {tenant: acme, volume: vm, state: expired, severity: warning}
            exp_annotations: {summary: "The server of acme/vm left a challenge unanswered until its version expired, and has not answered a full audit since."}
