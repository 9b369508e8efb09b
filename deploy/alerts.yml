# Prometheus alert rules for scardgw. They expect the scrape job to be named
# scardgw. Test changes with: promtool test rules alerts_test.yml
groups:
  - name: scardgw
    rules:
      - alert: ScardGatewayDown
        expr: up{job="scardgw"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Gateway {{ $labels.instance }} does not answer.
          description: Check its host, then its log.

      - alert: ScardGatewaysMissing
        expr: absent(up{job="scardgw"})
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Prometheus knows of no gateway.
          description: Check the targets of the scrape job named scardgw.

      - alert: ScardReaderDown
        expr: scard_reader_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Reader {{ $labels.reader }} on {{ $labels.instance }} is down.
          description: The gateway's status page and log give the cause.

      # A loose plug is never out for long enough to raise ScardReaderDown.
      - alert: ScardReaderFlapping
        expr: changes(scard_reader_up[30m]) >= 6
        labels:
          severity: warning
        annotations:
          summary: Reader {{ $labels.reader }} on {{ $labels.instance }} comes and goes.
          description: Check its cable, its USB adapter and its power.

      # One or two are normal: a card that is pulled out too early gives one.
      - alert: ScardExchangeFailures
        expr: increase(scard_errors_total{code="0x22"}[10m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: Exchanges fail on reader {{ $labels.reader }} on {{ $labels.instance }}.
          description: The card may or may not have run those commands. Check its contacts and the reader's cable.

      - alert: ScardPrinterFailures
        expr: increase(scard_printer_failures_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Print jobs fail for reader {{ $labels.reader }} on {{ $labels.instance }}.
          description: The printer was out of reach or dropped the link. Jobs that it has not begun are kept.

      - alert: ScardPrintJobsWaiting
        expr: scard_printer_queued_bytes > 0 and rate(scard_printer_forwarded_bytes_total[2m]) == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Print jobs wait for reader {{ $labels.reader }} on {{ $labels.instance }}.
          description: Check the printer's power and paper. Without spool-dir, a restart of the gateway loses the jobs.

      # A gateway that stops is not scraped again, so its last queue stands in for its count,
      # unless that was on disk. What it finds lost at a start may equal its last count.
      - alert: ScardPrintJobsLost
        expr: >-
          increase(scard_printer_lost_jobs_total[10m]) > 0
          or (min_over_time(scard_printer_queued_bytes[1m] offset 1m) > 0
          and on (instance) changes(process_start_time_seconds[1m]) > 0
          unless min_over_time(scard_printer_queued_bytes[1m] offset 1m)
          <= max_over_time(scard_printer_spooled_bytes[1m] offset 1m))
          or (scard_printer_lost_jobs_total > 0 and on (instance) time() - process_start_time_seconds < 600)
        labels:
          severity: critical
        annotations:
          summary: Print jobs were lost for reader {{ $labels.reader }} on {{ $labels.instance }}.
          description: The log names each client and cause. The gateway does not send a job again.

      # A folder that fails at the start is counted before the first scrape.
      - alert: ScardSpoolFailures
        expr: >-
          increase(scard_spool_failures_total[10m]) > 0
          or (scard_spool_failures_total > 0 and on (instance) time() - process_start_time_seconds < 600)
        labels:
          severity: warning
        annotations:
          summary: The spool fails for reader {{ $labels.reader }} on {{ $labels.instance }}.
          description: Check the free space and the rights of spool-dir. Jobs still print, but a restart can lose them.

      - alert: ScardCertificateExpiring
        expr: (scard_tls_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels:
          severity: warning
        annotations:
          summary: A TLS certificate of reader {{ $labels.reader }} on {{ $labels.instance }} expires within 14 days, or has.
          description: The log names the file. The gateway reads a renewed one by itself.
