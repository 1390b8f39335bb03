# The squared error against the true states, where they are known.
defaults:
  - likelihood
  - _self_

likelihood: 0.0
state_mse: 1.0
