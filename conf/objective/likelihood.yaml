# The marginal likelihood of the observations. Each term has a weight, so they can be mixed.
likelihood: 1.0
state_mse: 0.0
state_nll: 0.0
smoothed_mse: 0.0
smoothed_nll: 0.0
forecast_mse: 0.0
forecast_nll: 0.0
simulation: 0.0
context: 0     # time steps of a window that are filtered before the first forecast
horizon: null  # time steps of one forecast; null runs free to the end of the window
