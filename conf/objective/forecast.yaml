# The squared error of forecasts of the observations, several steps ahead.
defaults:
  - likelihood
  - _self_

likelihood: 0.0
forecast_mse: 1.0
horizon: 5
