# Alert rules for Staleway. List this file under `rule_files`, and scrape the admin listener as the job "staleway".
groups:
  - name: staleway
    rules:
      - alert: StalewayDown
        expr: up{job="staleway"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Staleway at {{ $labels.instance }} does not answer scrapes."

      - alert: StalewayClientsGetErrors
        expr: |
          sum without (outcome) (rate(staleway_requests_total{outcome="error"}[5m]))
            / sum without (outcome) (rate(staleway_requests_total[5m])) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests for {{ $labels.upstream }} get the proxy's own error, with no copy to stand in."

      # The cache may be hiding this from clients, but only until its stale windows end.
      - alert: StalewayUpstreamFailing
        expr: rate(staleway_upstream_errors_total[5m]) / (rate(staleway_upstream_calls_total[5m]) + rate(staleway_upstream_unsent_total[5m])) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls to {{ $labels.upstream }} fail."

      - alert: StalewayTierFailing
        expr: staleway_tier_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.tier }} tier is failing. The dashboard names the cause."

      - alert: StalewayRefreshesDropped
        expr: rate(staleway_refreshes_total{result="dropped"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The refresh queue is full, so copies from {{ $labels.upstream }} stay stale. Raise refresh.workers."

      # A full cache that evicts is normal. One that turns over every ten minutes is too small.
      - alert: StalewayCacheChurning
        expr: increase(staleway_evictions_total[10m]) > sum without (upstream, state) (staleway_entries)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Staleway at {{ $labels.instance }} evicts more entries in ten minutes than it holds. Raise store.memory."

      - alert: StalewayOverBudget
        expr: rate(staleway_not_stored_total{reason="over-budget"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Responses from {{ $labels.upstream }} go unstored for lack of memory. Raise store.memory."

      - alert: StalewayAccessLogDropping
        expr: rate(staleway_access_log_dropped_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The reader of the access log at {{ $labels.instance }} is too slow, and lines are lost."
