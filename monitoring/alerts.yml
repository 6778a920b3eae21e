# Prometheus alert rules for a scrape job named tpgate. Check them with:
#   promtool test rules alerts.test.yml
groups:
  - name: tpgate
    rules:
      - alert: TpgateDown
        expr: up{job="tpgate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: TpgateShardStuck
        expr: tpgate_shard_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Shard {{ $labels.shard }} does not answer, so its flows stand still."
      - alert: TpgateCarrierDown
        expr: tpgate_carrier_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.listener }} passes no packets. `tpgate ctl status` has the reason."
      - alert: TpgateBackendDown
        expr: max by (instance, backend) (tpgate_backend_server_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No server of {{ $labels.backend }} is up, so new flows are refused."
      - alert: TpgateServerDown
        expr: tpgate_backend_server_up == 0 unless tpgate_backend_server_draining == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.backend }} is down."
      - alert: TpgateSdusUndelivered
        expr: increase(tpgate_sdus_undelivered_total{direction="to_backend"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.listener }} took SDUs that no backend got."
      - alert: TpgateRefusing
        expr: rate(tpgate_flows_refused_total{reason=~"full|half_open_full|source_full|rate_exceeded|no_reference"}[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.listener }} refuses flows: {{ $labels.reason }}."
      - alert: TpgateOverloaded
        expr: rate(tpgate_io_kernel_drops_total[5m]) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The kernel drops datagrams. Add shards, or raise receive_buffer."
      - alert: TpgateSendErrors
        expr: rate(tpgate_io_send_errors_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Datagrams cannot be sent. Check routes, neighbours, the firewall and send_buffer."
      - alert: TpgateHostExhausted
        expr: increase(tpgate_backend_failures_total{reason=~"descriptors|ports|memory"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Connections to {{ $labels.backend }} fail because this host is out of {{ $labels.reason }}."
      - alert: TpgateOutOfBuffers
        expr: rate(tpgate_packets_dropped_total{reason="no_buffers"}[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.listener }} is short of buffer_memory, or its backend has stalled."
      - alert: TpgateRetransmitting
        expr: rate(tpgate_packets_retransmitted_total[5m]) > 0.1 * rate(tpgate_packets_sent_total[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "More than a tenth of what {{ $labels.listener }} sends is sent again."
      - alert: TpgateBackendSlow
        expr: histogram_quantile(0.99, rate(tpgate_backend_response_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One in a hundred answers for {{ $labels.listener }} takes more than a second."
      - alert: TpgateChangeFailed
        expr: tpgate_last_change_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The last reload or upgrade failed. `tpgate ctl status` has the cause."
      - alert: TpgateDescriptorsLow
        expr: tpgate_process_open_fds > 0.9 * tpgate_process_max_fds
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Nine in ten file descriptors are in use. Raise LimitNOFILE, or use mux mode."
      - alert: TpgateRecordsLost
        expr: increase(tpgate_flow_records_dropped_total[10m]) > 0 or increase(tpgate_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Flow records or log lines are lost because their file is slow or full."
      - alert: TpgateRouteOut
        expr: tpgate_scps_route_up == 0
        for: 12h
        labels: { severity: warning }
        annotations:
          summary: "The outage of {{ $labels.route }} has not been signalled as over."
