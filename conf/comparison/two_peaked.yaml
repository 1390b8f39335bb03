# @package _global_
# Models whose observation hides the state's sign. Also try system=squared_drift, folded_well and
# mirrored_spring.
defaults:
  - override /system: growth

filters: [ukf, "enkf:100", "bootstrap:10", "uipf:10", "bootstrap:30", "uipf:30", "bootstrap:100", "uipf:100", "bootstrap:10000"]
runs: 200
steps: 100
