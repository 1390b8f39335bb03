# @package _global_
# Fit the Silverbox to its estimation record. free_run_rmse is the benchmark's score on the "arrow".

defaults:
  - override /system: silverbox
  - override /filter: ekf

data:
  path: silverbox.csv
  observations: [V2]
  inputs: {u: [V1]}
  lags:
    u: ${system.lags}
  rows: [40650, 105712]
split:
  test: {rows: [100, 40575]}
free_run: 50
