# @package _global_
# DAPPER's Lorenz'63 benchmark, whose figures are this table's step_rmse. The truth has no process
# noise. The settings were tuned on seed=100 and seed=101.
defaults:
  - override /system: lorenz63

filters:
  - {label: one UKF, use: ukf}
  - {label: EnKF (100), use: "enkf:100", inflation: 1.01}
  - {label: bootstrap (100), use: "bootstrap:100", system: {process_variance: 0.03}}
  - {label: default (100), use: "uipf:100"}
  - {label: tuned (100), use: "uipf:100", alpha: 0.45, bank: {beta: 0}, system: {process_variance: 0.003}}
runs: 20
steps: 1000
burn_in: 64
