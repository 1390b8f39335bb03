# @package _global_
# The paper's filters and particle counts, on two short runs.
defaults:
  - paper
  - _self_

runs: 2
steps: 100
burn_in: 50
