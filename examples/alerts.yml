# Prometheus alert rules for a Cloudweave server that is scraped as the job "cloudweave".
groups:
  - name: cloudweave
    rules:
      - alert: CloudweaveDown
        expr: up{job="cloudweave"} == 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "The server does not answer, so nothing is synced." }
      - alert: CloudweaveHasNoProxy
        expr: cloudweave_proxies{state="active"} == 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "No proxy is connected, so nothing is synced." }
      - alert: CloudweaveProxyLost
        expr: cloudweave_proxies{state="lost"} > 0
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "A proxy is gone. Start it again, or revoke it." }
      - alert: CloudweaveLagging
        expr: cloudweave_lag_seconds > 900
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: Updates wait for more than 15 minutes. See the queue. }
      - alert: CloudweaveDeletesHeld
        expr: sum(cloudweave_replicas{state="deletes_held"}) > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: A mass delete waits to be confirmed or undone. }
      - alert: CloudweaveReplicaStopped
        expr: sum by (cloud, state) (cloudweave_replicas{state=~"unavailable|root_missing|root_replaced|full|unsafe"}) > 0
        for: 1h
        labels: { severity: ticket }
        annotations: { summary: "A replica in {{ $labels.cloud }} has stopped: {{ $labels.state }}." }
      - alert: CloudweaveThrottled
        expr: increase(cloudweave_throttlings_total[1h]) > 20
        labels: { severity: ticket }
        annotations: { summary: A cloud keeps making replicas wait. }
      - alert: CloudweaveFilesStuck
        expr: cloudweave_stuck_files > 0
        for: 1d
        labels: { severity: ticket }
        annotations: { summary: Some files have been stuck for a day. }
