# Compare filters over simulated runs, in a table, a JSON file and a plot.
#
#   torchipf compare system=growth filters=[ukf,uipf:100,bootstrap:1000]
#   torchipf compare comparison=lorenz63
#   torchipf compare system=model.py 'filters=[ekf,{use:uipf:30,alpha:0.5}]'
#
# A filter is NAME, NAME:PARTICLES, or {use:NAME, KEY:VALUE}. Its keys are those of its config,
# `label`, and `system` for changes to the model that this filter alone is given.
# The names are ukf, ekf, uipf, eipf, upf, epf, iipf, bootstrap and enkf.

defaults:
  - run
  - system: lorenz96  # the model that is simulated and filtered, or FILE.py[:FUNCTION]
  - _self_
  - comparison: null  # a ready-made set of all these settings

filters: [ekf, ukf, uipf, enkf]
runs: 10
steps: 200
burn_in: 0    # the first time steps, which are plotted but not scored
start: null   # with {bias: B, variance: V}, filters start from N(truth + B + N(0, V), V)
spin_up: 0    # time steps that are simulated before that start, and dropped
inputs: null  # as {dt: 0.1, u: normal}
seed: 0
dtype: float32
device: cpu
