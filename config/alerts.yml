# Prometheus alert rules for larder. The thresholds are starting points: fit them to your traffic.
groups:
  - name: larder
    rules:
      - alert: LarderDown
        # Under any job's name, a target is larder if it has reported larder's metrics.
        expr: |
          up{job="larder"} == 0
            or (up == 0 and on (job, instance) last_over_time(larder_build_info[1d]))
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus cannot scrape larder at {{ $labels.instance }}"
          description: Check that the process runs, and that Prometheus can reach its --admin-listen address.

      - alert: LarderBackendDown
        expr: larder_backend_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "larder at {{ $labels.instance }} gets no answer from its back end"
          description: Commands are failing. The /readyz route gives the cause.

      - alert: LarderOutage
        expr: larder_backend_down > 0 or rate(larder_outage_leases_total[2m]) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "larder at {{ $labels.instance }} cannot cache: a primary is down or full"
          description: Each proxy now loads its own misses, so watch the database's load.

      - alert: LarderLoadsQueued
        expr: larder_loads_queued > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Misses keep waiting for a place under max-loads at {{ $labels.instance }}"
          description: They come faster than they load. Raise max-loads if the database has room, or add stale to the rule.

      - alert: LarderCommandsFailing
        expr: |
          sum without (command, outcome) (rate(larder_outcomes_total{outcome="error"}[5m]))
            / sum without (command, outcome) (rate(larder_outcomes_total[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of larder's commands fail at {{ $labels.instance }}"
          description: Look for failing loads, bad arguments or missing rights. The command label shows where.

      - alert: LarderOriginFailing
        expr: |
          sum without (result) (rate(larder_origin_requests_total{result="failed"}[5m]))
            / sum without (result) (rate(larder_origin_requests_total[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of origin requests fail for {{ $labels.rule }}"
          description: Callers get a stale value where there is one, and otherwise LOADFAILED.

      - alert: LarderSlowRequests
        expr: histogram_quantile(0.99, rate(larder_request_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The slowest 1% of requests take over {{ $value | humanizeDuration }} at {{ $labels.instance }}"
          description: Waits for loads are not counted. Check the back end's SLOWLOG, the network and larder's CPU.

      - alert: LarderClientsRejected
        expr: increase(larder_clients_rejected_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "larder at {{ $labels.instance }} is refusing clients"
          description: The error that a rejected client gets names the cause.

      - alert: LarderWarmJobFailing
        expr: larder_warm_last_run_success == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "Warm job {{ $labels.warm_job }} is failing at {{ $labels.instance }}"
          description: Its entries will expire and be loaded on demand. The status page shows the error.

      - alert: LarderFollowLagging
        expr: larder_follow_lag_seconds > 30
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The cache is {{ $value | humanizeDuration }} behind {{ $labels.source }}"
          description: Old values are being served, and Postgres keeps its log for the slot. The status page shows why.

      - alert: LarderFollowFailing
        expr: larder_follow_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Changes in {{ $labels.source }} may not reach the cache"
          description: Run larder --probe, which names the cause and prints the SQL that mends it.
