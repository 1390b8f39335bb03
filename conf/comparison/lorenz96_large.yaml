# @package _global_
# A state too large for dense covariances.
defaults:
  - override /system: lorenz96_chaotic

system:
  size: 1000
filters:
  - label: local EnKF (20)
    use: "enkf:20"
    inflation: 1.02
    localisation: {_target_: torchipf.Localisation.ring, size: "${system.size}", radius: 14}
runs: 1
steps: 1000
burn_in: 400
