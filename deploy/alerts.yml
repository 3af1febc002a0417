# Prometheus alert rules. They expect the scrape job to be called hrdb.
groups:
  - name: hrdb
    rules:
      - alert: HrdbDown
        expr: up{job="hrdb"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The shepherd at {{ $labels.instance }} does not answer"
          description: "See journalctl -u hrdb."

      - alert: HrdbUnavailable
        expr: hrdb_health{state="unavailable"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Too few replicas are in service, so statements are refused"
          description: "hrdb status shows which are down, and why."

      - alert: HrdbDegraded
        expr: hrdb_health{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "There is no fault to spare"
          description: "See hrdb status."

      - alert: HrdbNoMajority
        expr: increase(hrdb_failures_total{cause="no_majority"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "No f+1 replicas agreed on an answer"
          description: "Run hrdb verify, and read hrdb findings."

      - alert: HrdbReplicaOutvoted
        expr: increase(hrdb_replica_disagreements_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Replica {{ $labels.replica }} has given a wrong answer"
          description: "Read hrdb findings."

      - alert: HrdbReplicaUnhealthy
        expr: hrdb_replica_state{state="healthy"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Replica {{ $labels.replica }} is not healthy"
          description: "hrdb status says why."

      - alert: HrdbReplicaLagging
        expr: hrdb_replica_lag > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Replica {{ $labels.replica }} is {{ $value }} commits behind"
          description: "It is down, or slower than the others."

      - alert: HrdbPrimaryFlapping
        expr: increase(hrdb_view_changes_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The primary keeps changing"
          description: "Replicas are overloaded, or keep dropping connections."

      - alert: HrdbManyRetries
        expr: sum without (cause) (rate(hrdb_retries_total[5m])) > 0.1 * rate(hrdb_commits_total[5m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "More than one transaction is retried for every ten commits"
          description: "SHOW HRDB CLIENTS shows who waits for whom."

      - alert: HrdbSlowDisk
        expr: histogram_quantile(0.99, rate(hrdb_log_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs of the log are slow"
          description: "Every commit waits for the disk under data_dir."

      - alert: HrdbLogLarge
        expr: hrdb_log_bytes > 32 * 1024 ^ 3
        labels: {severity: warning}
        annotations:
          summary: "The log has passed half of the default limits.log_bytes"
          description: "Past the limit, a replica that is down will need a repair."
