# The unscented particle filter: UKF proposals with full importance weights.
defaults:
  - ukf@bank
  - _self_

_target_: torchipf.KalmanProposalFilter
num_particles: 100
carry_covariance: false
resampling: systematic
resample_gradient: stop_gradient
fuse: null  # true or false to compile the loop always or never; by default where that pays
