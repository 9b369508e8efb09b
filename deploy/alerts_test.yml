rule_files: [alerts.yml]

tests:
  - name: a gateway that stays away, beside one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="scardgw", instance="gw1"}', values: 1 0 0 0 1}
      - {series: 'up{job="scardgw", instance="gw2"}', values: 1 0 1 1 1}
      - {series: 'up{job="node", instance="gw3"}', values: 0x4}
    alert_rule_test:
      - {alertname: ScardGatewayDown, eval_time: 2m}
      - alertname: ScardGatewayDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: scardgw, instance: gw1}
            exp_annotations:
              summary: Gateway gw1 does not answer.
              description: Check its host, then its log.
      - {alertname: ScardGatewayDown, eval_time: 4m}

  - name: the last gateway leaves service discovery
    interval: 1m
    input_series:
      - {series: 'up{job="scardgw", instance="gw1"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: ScardGatewaysMissing, eval_time: 10m}
      - alertname: ScardGatewaysMissing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: scardgw}
            exp_annotations:
              summary: Prometheus knows of no gateway.
              description: Check the targets of the scrape job named scardgw.

  - name: an unplugged reader, beside one with a loose plug
    interval: 1m
    input_series:
      - {series: 'scard_reader_up{instance="gw1", reader="desk"}', values: 1 0 0 0 1 1 1}
      - {series: 'scard_reader_up{instance="gw1", reader="gate"}', values: 1 0 1 0 1 0 1}
    alert_rule_test:
      - {alertname: ScardReaderDown, eval_time: 2m}
      - alertname: ScardReaderDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: gw1, reader: desk}
            exp_annotations:
              summary: Reader desk on gw1 is down.
              description: The gateway's status page and log give the cause.
      - {alertname: ScardReaderDown, eval_time: 4m}
      - {alertname: ScardReaderFlapping, eval_time: 5m}
      - alertname: ScardReaderFlapping
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gw1, reader: gate}
            exp_annotations:
              summary: Reader gate on gw1 comes and goes.
              description: Check its cable, its USB adapter and its power.

  - name: three failed exchanges, beside two, other errors, and a restart
    interval: 1m
    input_series:
      - {series: 'scard_errors_total{instance="gw1", reader="desk", code="0x22"}', values: 0x10 1 2 3x15}
      - {series: 'scard_errors_total{instance="gw1", reader="gate", code="0x22"}', values: 0x10 1 2 2x15}
      - {series: 'scard_errors_total{instance="gw1", reader="gate", code="0x10"}', values: 0+9x28}
      - {series: 'scard_errors_total{instance="gw2", reader="desk", code="0x22"}', values: 50x10 0x17}
    alert_rule_test:
      - {alertname: ScardExchangeFailures, eval_time: 12m}
      - alertname: ScardExchangeFailures
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gw1, reader: desk, code: "0x22"}
            exp_annotations:
              summary: Exchanges fail on reader desk on gw1.
              description: The card may or may not have run those commands. Check its contacts and the reader's cable.
      - {alertname: ScardExchangeFailures, eval_time: 25m}

  - name: one failed print job
    interval: 1m
    input_series:
      - {series: 'scard_printer_failures_total{instance="gw1", reader="desk"}', values: 0 0 1x15}
    alert_rule_test:
      - {alertname: ScardPrinterFailures, eval_time: 1m}
      - alertname: ScardPrinterFailures
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gw1, reader: desk}
            exp_annotations:
              summary: Print jobs fail for reader desk on gw1.
              description: The printer was out of reach or dropped the link. Jobs that it has not begun are kept.
      - {alertname: ScardPrinterFailures, eval_time: 13m}

  - name: jobs wait for one printer, and another is only slow
    interval: 15s
    input_series:
      - {series: 'scard_printer_queued_bytes{instance="gw1", reader="desk"}', values: 0x4 500x40}
      - {series: 'scard_printer_forwarded_bytes_total{instance="gw1", reader="desk"}', values: 70x45}
      - {series: 'scard_printer_queued_bytes{instance="gw1", reader="gate"}', values: 9000x45}
      - {series: 'scard_printer_forwarded_bytes_total{instance="gw1", reader="gate"}', values: 0+10x45}
    alert_rule_test:
      - {alertname: ScardPrintJobsWaiting, eval_time: 2m}
      - alertname: ScardPrintJobsWaiting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gw1, reader: desk}
            exp_annotations:
              summary: Print jobs wait for reader desk on gw1.
              description: Check the printer's power and paper. Without spool-dir, a restart of the gateway loses the jobs.

  - name: one job expires, and a restart loses another
    interval: 15s
    input_series:
      - {series: 'scard_printer_lost_jobs_total{instance="gw1", reader="desk"}', values: 0x19 1x20}
      - {series: 'scard_printer_queued_bytes{instance="gw2", reader="desk"}', values: 500x19 0x20}
      - {series: 'process_start_time_seconds{instance="gw2"}', values: 1x19 300x20}
      - {series: 'scard_printer_queued_bytes{instance="gw3", reader="desk"}', values: 0x40}
      - {series: 'process_start_time_seconds{instance="gw3"}', values: 1x19 300x20}
    alert_rule_test:
      - {alertname: ScardPrintJobsLost, eval_time: 4m}
      - alertname: ScardPrintJobsLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: gw1, reader: desk}
            exp_annotations:
              summary: Print jobs were lost for reader desk on gw1.
              description: The log names each client and cause. The gateway does not send a job again.
          - exp_labels: {severity: critical, instance: gw2, reader: desk}
            exp_annotations:
              summary: Print jobs were lost for reader desk on gw2.
              description: The log names each client and cause. The gateway does not send a job again.

  - name: restarts with all jobs on disk, with only some, and with one that had begun
    interval: 15s
    input_series:
      - {series: 'scard_printer_queued_bytes{instance="gw1", reader="desk"}', values: 500x80}
      - {series: 'scard_printer_spooled_bytes{instance="gw1", reader="desk"}', values: 500x80}
      - {series: 'process_start_time_seconds{instance="gw1"}', values: 1x59 900x20}
      - {series: 'scard_printer_queued_bytes{instance="gw2", reader="desk"}', values: 500x59 200x20}
      - {series: 'scard_printer_spooled_bytes{instance="gw2", reader="desk"}', values: 200x80}
      - {series: 'process_start_time_seconds{instance="gw2"}', values: 1x59 900x20}
      - {series: 'scard_printer_lost_jobs_total{instance="gw3", reader="desk"}', values: 1x80}
      - {series: 'process_start_time_seconds{instance="gw3"}', values: 1x59 900x20}
    alert_rule_test:
      - {alertname: ScardPrintJobsLost, eval_time: 14m}
      - alertname: ScardPrintJobsLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: gw2, reader: desk}
            exp_annotations:
              summary: Print jobs were lost for reader desk on gw2.
              description: The log names each client and cause. The gateway does not send a job again.
          - exp_labels: {severity: critical, instance: gw3, reader: desk}
            exp_annotations:
              summary: Print jobs were lost for reader desk on gw3.
              description: The log names each client and cause. The gateway does not send a job again.

  - name: one disk fills up, and another is unusable from the start
    interval: 1m
    input_series:
      - {series: 'scard_spool_failures_total{instance="gw1", reader="desk"}', values: 0x1 1x15}
      - {series: 'scard_spool_failures_total{instance="gw2", reader="desk"}', values: _ _ 1x15}
      - {series: 'process_start_time_seconds{instance="gw2"}', values: _ _ 110x15}
    alert_rule_test:
      - {alertname: ScardSpoolFailures, eval_time: 1m}
      - alertname: ScardSpoolFailures
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gw1, reader: desk}
            exp_annotations:
              summary: The spool fails for reader desk on gw1.
              description: Check the free space and the rights of spool-dir. Jobs still print, but a restart can lose them.
          - exp_labels: {severity: warning, instance: gw2, reader: desk}
            exp_annotations:
              summary: The spool fails for reader desk on gw2.
              description: Check the free space and the rights of spool-dir. Jobs still print, but a restart can lose them.
      - {alertname: ScardSpoolFailures, eval_time: 13m}

  - name: one certificate runs out, and one reader has none
    interval: 1m
    input_series:
      - {series: 'scard_tls_certificate_expiry_timestamp_seconds{instance="gw1", reader="desk"}', values: 1209900x10}
      - {series: 'scard_tls_certificate_expiry_timestamp_seconds{instance="gw1", reader="gate"}', values: 0x10}
    alert_rule_test:
      - {alertname: ScardCertificateExpiring, eval_time: 4m}
      - alertname: ScardCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gw1, reader: desk}
            exp_annotations:
              summary: A TLS certificate of reader desk on gw1 expires within 14 days, or has.
              description: The log names the file. The gateway reads a renewed one by itself.
