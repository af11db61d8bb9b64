# Example Prometheus rules. List this file under rule_files, and fit each `for` to your period.
groups:
  - name: dplq-cloud
    rules:
      - alert: DplqSiteAlarm
        expr: dplq_site_alarm == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Site {{ $labels.site }} does not follow its model, is saturated, or is left out"
          description: "`dplq status` gives the cause."
      - alert: DplqSiteAway
        expr: dplq_site_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Site {{ $labels.site }} has no stream to the cloud"
      - alert: DplqSiteLate
        expr: rate(dplq_site_missed_reports_total[10m]) > ignoring (site) group_left 0.1 * rate(dplq_ticks_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "More than a tenth of the reports of site {{ $labels.site }} come too late"
      - alert: DplqLoopStopped
        expr: increase(dplq_ticks_total[15m]) == 0 or absent(dplq_ticks_total)
        labels: {severity: critical}
        annotations:
          summary: "The cloud closes no ticks"

  # For a site's owner, in a Prometheus of their own. The first needs `dplq agent --true-values`.
  - name: dplq-site
    rules:
      - alert: DplqPlantAlarm
        expr: dplq_agent_alarm == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Site {{ $labels.site }} has a {{ $labels.kind }} alarm"
          description: "The agent's log gives the cause."
      - alert: DplqNoCloud
        expr: dplq_agent_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no cloud, and runs on its fallback law"
