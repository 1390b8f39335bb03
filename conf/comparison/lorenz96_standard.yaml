# @package _global_
# DAPPER's Lorenz'96 benchmark, whose figures are this table's step_rmse. The truth has no process
# noise. The inflations and the added noise were tuned on seed=100.
defaults:
  - override /system: lorenz96_chaotic

system:
  prior_variance: 0.001
filters:
  - {label: one EKF, use: ekf, system: {process_variance: 0.0003}}
  - {label: one UKF, use: ukf, system: {process_variance: 0.0001}}
  - {label: default (10), use: "uipf:10", system: {process_variance: 0.0001}}
  - {label: EnKF (40), use: "enkf:40", inflation: 1.015}
  - label: local EnKF (10)
    use: "enkf:10"
    inflation: 1.02
    localisation: {_target_: torchipf.Localisation.ring, size: "${system.size}", radius: 14}
runs: 10
steps: 1000
burn_in: 400
