# The unscented particle filter: UKF proposals with full importance weights.
defaults:
  - ukf@bank
  - _self_

_target_: torchipf.KalmanProposalFilter
num_particles: 100
carry_covariance: false
resampling: systematic
resample_gradient: stop_gradient
