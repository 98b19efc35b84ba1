# For `promtool test rules`. Each alert waits out its `for`, fires for one series, and leaves the others alone.
rule_files: [../../config/prometheus-alerts.yml]
tests:
  - name: an instance that is down
    interval: 1m
    input_series:
      - series: 'up{job="staleway", instance="a"}'
        values: 0x30
      - series: 'up{job="staleway", instance="b"}'
        values: 1x30
      - series: 'up{job="other", instance="c"}'
        values: 0x30
    alert_rule_test:
      - { alertname: StalewayDown, eval_time: 1m, exp_alerts: [] }
      - alertname: StalewayDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: staleway, instance: a }
            exp_annotations:
              summary: "Staleway at a does not answer scrapes."

  - name: errors that reach clients, and errors that the cache hides
    interval: 1m
    input_series:
      - series: 'staleway_requests_total{upstream="a", outcome="error"}'
        values: 0+10x30
      - series: 'staleway_requests_total{upstream="a", outcome="fresh"}'
        values: 0+90x30
      - series: 'staleway_requests_total{upstream="b", outcome="error"}'
        values: 0+1x30
      - series: 'staleway_requests_total{upstream="b", outcome="stale-if-error"}'
        values: 0+99x30
    alert_rule_test:
      - { alertname: StalewayClientsGetErrors, eval_time: 4m, exp_alerts: [] }
      - alertname: StalewayClientsGetErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, upstream: a }
            exp_annotations:
              summary: "10% of requests for a get the proxy's own error, with no copy to stand in."

  - name: a failing upstream, a flaky one and an idle one
    interval: 1m
    input_series:
      - series: 'staleway_upstream_errors_total{upstream="a"}'
        values: 0+5x30
      - series: 'staleway_upstream_calls_total{upstream="a"}'
        values: 0+6x30
      - series: 'staleway_upstream_unsent_total{upstream="a"}'
        values: 0+4x30
      - series: 'staleway_upstream_unsent_total{upstream="b"}'
        values: 0x30
      - series: 'staleway_upstream_unsent_total{upstream="c"}'
        values: 0x30
      - series: 'staleway_upstream_errors_total{upstream="b"}'
        values: 0+1x30
      - series: 'staleway_upstream_calls_total{upstream="b"}'
        values: 0+10x30
      - series: 'staleway_upstream_errors_total{upstream="c"}'
        values: 5x30
      - series: 'staleway_upstream_calls_total{upstream="c"}'
        values: 5x30
    alert_rule_test:
      - { alertname: StalewayUpstreamFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: StalewayUpstreamFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, upstream: a }
            exp_annotations:
              summary: "50% of calls to a fail."

  - name: a tier that fails, and one that recovers
    interval: 1m
    input_series:
      - series: 'staleway_tier_up{tier="disk"}'
        values: 0x30
      - series: 'staleway_tier_up{tier="redis"}'
        values: 0 0 1x30
    alert_rule_test:
      - { alertname: StalewayTierFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: StalewayTierFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, tier: disk }
            exp_annotations:
              summary: "The disk tier is failing. The dashboard names the cause."

  - name: drops that go on, and one burst
    interval: 1m
    input_series:
      - series: 'staleway_refreshes_total{upstream="a", result="dropped"}'
        values: 0+1x30
      - series: 'staleway_refreshes_total{upstream="b", result="dropped"}'
        values: 0 50x30
      - series: 'staleway_refreshes_total{upstream="b", result="done"}'
        values: 0+9x30
    alert_rule_test:
      - { alertname: StalewayRefreshesDropped, eval_time: 9m, exp_alerts: [] }
      - alertname: StalewayRefreshesDropped
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, upstream: a, result: dropped }
            exp_annotations:
              summary: "The refresh queue is full, so copies from a stay stale. Raise refresh.workers."

  - name: a cache that is too small, and one that is only full
    interval: 1m
    input_series:
      - series: 'staleway_evictions_total{instance="a"}'
        values: 0+100x30
      - series: 'staleway_entries{instance="a", upstream="x", state="fresh"}'
        values: 200x30
      - series: 'staleway_evictions_total{instance="b"}'
        values: 0+100x30
      - series: 'staleway_entries{instance="b", upstream="x", state="fresh"}'
        values: 600x30
      - series: 'staleway_entries{instance="b", upstream="y", state="stale"}'
        values: 600x30
    alert_rule_test:
      - { alertname: StalewayCacheChurning, eval_time: 14m, exp_alerts: [] }
      - alertname: StalewayCacheChurning
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Staleway at a evicts more entries in ten minutes than it holds. Raise store.memory."

  - name: unstored for lack of memory, and for another reason
    interval: 1m
    input_series:
      - series: 'staleway_not_stored_total{upstream="a", reason="over-budget"}'
        values: 0+1x30
      - series: 'staleway_not_stored_total{upstream="a", reason="no-store"}'
        values: 0+1x30
    alert_rule_test:
      - { alertname: StalewayOverBudget, eval_time: 9m, exp_alerts: [] }
      - alertname: StalewayOverBudget
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, upstream: a, reason: over-budget }
            exp_annotations:
              summary: "Responses from a go unstored for lack of memory. Raise store.memory."

  - name: lines that are lost now, and lines that once were
    interval: 1m
    input_series:
      - series: 'staleway_access_log_dropped_total{instance="a"}'
        values: 0+1x30
      - series: 'staleway_access_log_dropped_total{instance="b"}'
        values: 7x30
    alert_rule_test:
      - { alertname: StalewayAccessLogDropping, eval_time: 9m, exp_alerts: [] }
      - alertname: StalewayAccessLogDropping
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The reader of the access log at a is too slow, and lines are lost."
