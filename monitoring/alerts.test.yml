rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: tpgate_backend_server_up{instance="a", backend="ota", server="one"}
        values: 0x20
      - series: tpgate_backend_server_draining{instance="a", backend="ota", server="one"}
        values: 1x20
      - series: tpgate_backend_server_up{instance="a", backend="ota", server="two"}
        values: 1x9 0x10
      - series: tpgate_sdus_undelivered_total{listener="cards", direction="to_backend"}
        values: 0x9 3x10
    alert_rule_test:
      # A drained server may be down, and one server is enough.
      - { eval_time: 9m, alertname: TpgateServerDown }
      - { eval_time: 9m, alertname: TpgateBackendDown }
      - { eval_time: 9m, alertname: TpgateSdusUndelivered }
      - eval_time: 12m
        alertname: TpgateBackendDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, backend: ota }
            exp_annotations: { summary: "No server of ota is up, so new flows are refused." }
      - eval_time: 12m
        alertname: TpgateSdusUndelivered
        exp_alerts:
          - exp_labels: { severity: critical, listener: cards, direction: to_backend }
            exp_annotations: { summary: "cards took SDUs that no backend got." }
  - interval: 1m
    input_series:
      - series: tpgate_io_send_errors_total{instance="a"}
        values: 0 5x9 5+600x15
      - series: tpgate_carrier_up{listener="cards"}
        values: 1x4 0 1x4 0x15
    alert_rule_test:
      # A few errors and a short gap are no alarm.
      - { eval_time: 9m, alertname: TpgateSendErrors }
      - { eval_time: 5m, alertname: TpgateCarrierDown }
      - eval_time: 20m
        alertname: TpgateSendErrors
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "Datagrams cannot be sent. Check routes, neighbours, the firewall and send_buffer." }
      - eval_time: 20m
        alertname: TpgateCarrierDown
        exp_alerts:
          - exp_labels: { severity: critical, listener: cards }
            exp_annotations: { summary: "cards passes no packets. `tpgate ctl status` has the reason." }
