# For `promtool test rules`. Each series has one sample a minute.
rule_files:
  - ../../deploy/alerts.yml

tests:
  - name: a healthy cluster with an old lie and a worker that restarts raises nothing
    interval: 1m
    input_series:
      - {series: csacodes_workers_up, values: 2x90 1 2x30}
      - {series: 'csacodes_worker_up{worker="a"}', values: 1x90 0 1x30}
      - {series: 'csacodes_worker_slow{worker="a"}', values: 0x80 1x5 0x30}
      - {series: 'csacodes_lies_total{worker="a"}', values: 1x120}
      - {series: 'csacodes_lies_total{worker="b"}', values: 0x120}
      - {series: 'csacodes_jobs_total{outcome="DecodingFailed"}', values: 1x120}
      - {series: 'csacodes_jobs_total{outcome="ok"}', values: 0+1x120}
      - {series: 'csacodes_stored_spare_holders{name="x"}', values: 1x90 0 1x30}
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[55m])
        eval_time: 120m
        exp_samples: []

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: csacodes_workers_up, values: 3x100 0x20}
      - {series: 'csacodes_worker_up{worker="down"}', values: 1x100 0x20}
      - {series: 'csacodes_worker_up{worker="slow"}', values: 1x120}
      - {series: 'csacodes_worker_slow{worker="slow"}', values: 0x100 1x20}
      - {series: 'csacodes_worker_slow{worker="down"}', values: 1x120}
      - {series: 'csacodes_lies_total{worker="again"}', values: 1x100 2x20}
      - {series: 'csacodes_lies_total{worker="new"}', values: _x100 1x20}
      - {series: 'csacodes_jobs_total{outcome="DecodingFailed"}', values: _x100 1x20}
      - {series: 'csacodes_stored_spare_holders{name="thin"}', values: 2x100 0x20}
      - {series: 'csacodes_stored_spare_holders{name="lost"}', values: 2x100 -1x20}
    promql_expr_test:
      - expr: count by (alertname, worker, name) (ALERTS{alertstate="firing"})
        eval_time: 120m
        exp_samples:
          - {labels: '{alertname="CsacodesWorkerDown", worker="down"}', value: 1}
          - {labels: '{alertname="CsacodesWorkersLost"}', value: 1}
          - {labels: '{alertname="CsacodesNoWorkers"}', value: 1}
          - {labels: '{alertname="CsacodesWorkerSlow", worker="slow"}', value: 1}
          - {labels: '{alertname="CsacodesWorkerLied", worker="again"}', value: 1}
          - {labels: '{alertname="CsacodesWorkerLied", worker="new"}', value: 1}
          - {labels: '{alertname="CsacodesDecodingFailed"}', value: 1}
          - {labels: '{alertname="CsacodesStoredDataThin", name="thin"}', value: 1}
          - {labels: '{alertname="CsacodesStoredDataUnusable", name="lost"}', value: 1}
