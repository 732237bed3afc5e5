# Prometheus alert rules for Holdfast. List this file under rule_files.
# docs/operations.md describes the metrics.
groups:
  - name: holdfast-audits
    rules:
      - alert: HoldfastDataDamaged
        expr: holdfast_watch_damaged_blocks > 0
        labels: {severity: critical}
        annotations:
          summary: "The volume {{ $labels.tenant }}/{{ $labels.volume }} is damaged. 'tvm-agent repair' heals it from a good copy."

      - alert: HoldfastRollback
        expr: holdfast_watch_rolled_back == 1
        labels: {severity: critical}
        annotations:
          summary: "The volume {{ $labels.tenant }}/{{ $labels.volume }} was rolled back. 'tvm-agent recover' shows the ways forward."

      - alert: HoldfastServerSilent
        expr: holdfast_watch_state{state="silent"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The server of {{ $labels.tenant }}/{{ $labels.volume }} has given no verdict for longer than --silent-after."

      # Whatever the cause: a grant that ran out, a budget below the sample, a hung process.
      - alert: HoldfastAuditsStopped
        expr: time() - holdfast_watch_last_verdict_timestamp_seconds > ignoring (tenant, volume) group_left 3 * holdfast_watch_interval_seconds + 600
        labels: {severity: warning}
        annotations:
          summary: "The volume {{ $labels.tenant }}/{{ $labels.volume }} has missed three audits. The status page says why."

      # The second half fires for a day when one watch of several goes away.
      - alert: HoldfastWatchMissing
        expr: absent(holdfast_watch_volumes > 0) or (max_over_time(holdfast_watch_volumes[1d]) > 0 unless holdfast_watch_volumes > 0)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "A 'tvm-agent watch' is not running, is not scraped, or has no volume."

      - alert: HoldfastCoverageBehind
        expr: holdfast_watch_coverage_behind == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The walk over {{ $labels.tenant }}/{{ $labels.volume }} will miss its period. Raise --budget or --period."

      - alert: HoldfastFreshnessUnconfirmed
        expr: holdfast_watch_freshness_unconfirmed == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Audits of {{ $labels.tenant }}/{{ $labels.volume }} pass without the KMC, and could miss a rollback."

      # An auditor sees it behind for a moment during each put.
      - alert: HoldfastKMCBehind
        expr: holdfast_watch_kmc_behind_versions > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The KMC lacks the latest versions of {{ $labels.tenant }}/{{ $labels.volume }}, so auditors could miss a rollback. Any command of the tenant brings it up to date, or says why it can't."

      - alert: HoldfastChallengeExpired
        expr: holdfast_watch_unanswered_challenges{state="expired"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The server of {{ $labels.tenant }}/{{ $labels.volume }} left a challenge unanswered until its version expired, and has not answered a full audit since."

      - alert: HoldfastWebhookFailing
        expr: holdfast_watch_webhooks_pending > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The webhook does not take the events of {{ $labels.tenant }}/{{ $labels.volume }}. The log says why."

  - name: holdfast-servers
    rules:
      - alert: HoldfastScrubFoundDamage
        expr: holdfast_css_scrub_damaged_objects > 0
        labels: {severity: critical}
        annotations:
          summary: "The scrub on {{ $labels.instance }} found damage. Its log names the volumes."

      - alert: HoldfastDiskFilling
        expr: holdfast_css_disk_free_bytes / holdfast_css_disk_size_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Less than a tenth of the disk of {{ $labels.instance }} is free."

      - alert: HoldfastServerErrors
        expr: sum without (method, code) (rate(holdfast_rpc_calls_total{code=~"Internal|DataLoss"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps failing calls. Its log says why."

  - name: holdfast-cluster
    rules:
      # By a tenant's or an auditor's own audits.
      - alert: HoldfastNoSpareNode
        expr: holdfast_watch_spare_nodes <= 0
        labels: {severity: critical}
        annotations:
          summary: "The volume {{ $labels.tenant }}/{{ $labels.volume }} can lose no more nodes."

      - alert: HoldfastNodeAway
        expr: max(holdfast_cluster_nodes{state="away"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A node is away. If it is lost, 'css cluster replace' rebuilds its pieces."

      - alert: HoldfastNodeCutOff
        expr: holdfast_cluster_etcd_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can't reach etcd, and takes no writes."

      # Damage that can be rebuilt is gone by then.
      - alert: HoldfastClusterNotHealing
        expr: max(holdfast_cluster_shares{state=~"damaged|rollback"}) > 0 or max(holdfast_cluster_unmended_volumes) > 0
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: "The cluster does not heal by itself. 'css cluster status' says why."
