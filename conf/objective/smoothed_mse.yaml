# The smoother's squared error against the true states. It looks ahead to the end of a window.
defaults:
  - likelihood
  - _self_

likelihood: 0.0
smoothed_mse: 1.0
