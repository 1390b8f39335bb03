# The smoother's negative log density of the true states. It looks ahead to the end of a window.
defaults:
  - likelihood
  - _self_

likelihood: 0.0
smoothed_nll: 1.0
