groups:
  - name: lfa
    rules:
      - alert: LfaDown
        expr: up{job="lfa"} == 0 or lfa_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "lfa on {{ $labels.instance }} is not running or not ready, so nothing is protected"
      - alert: LfaAdjacencyDown
        expr: lfa_adjacency_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.neighbor }} on {{ $labels.link }} carries no traffic"
      - alert: LfaLinkFlapping
        expr: increase(lfa_failovers_total[10m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} on {{ $labels.instance }} keeps failing"
      - alert: LfaRoutesOpen
        expr: sum by (instance) (lfa_routes{state="open"}) / sum by (instance) (lfa_routes) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "More than a tenth of the routes on {{ $labels.instance }} have no backup"
      - alert: LfaNoLivePath
        expr: rate(lfa_packets_total{reason="no_live_path"}[2m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Traffic on {{ $labels.instance }} has neither a primary nor a backup"
      - alert: LfaTrafficInKernel
        expr: rate(lfa_packets_total{reason=~"guarded|egress_unsupported|unresolved"}[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "XDP on {{ $labels.instance }} leaves traffic to the kernel ({{ $labels.reason }}); see lfa status"
      - alert: LfaRedirectErrors
        expr: rate(lfa_redirect_errors_total[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} drops frames that XDP sends by it"
      - alert: LfaBackupsStale
        expr: lfa_igp_stale == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "lfa on {{ $labels.instance }} cannot read the routing daemon's database"
      - alert: LfaBgpStale
        expr: lfa_bgp_stale == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "lfa on {{ $labels.instance }} has no BGP session with the routing daemon"
