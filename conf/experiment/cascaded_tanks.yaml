# @package _global_
# Identify a real rig from its estimation record. forecast_rmse is that of a free run over the test
# record, from the state that the filter estimates from that record's first five time steps.
defaults:
  - override /system: cascaded_tanks
  - override /filter: ukf

data:
  path: cascaded_tanks.csv
  observations: [yEst]
  inputs: {u: [uEst]}
split:
  validation: 0
  test: {observations: [yVal], inputs: {u: [uVal]}}
batches: {size: 128, window: null, burn_in: 0, segment: 80, stride: 8, start: prior, per_epoch: 40}
objective: {likelihood: 0.0, forecast_nll: 1.0, context: 5, horizon: null}
optimizer: {lr: 0.04}
schedule: {warmup: 0, floor: 0.01}
trainer: {max_epochs: 5, gradient_clip_val: 1.0}
