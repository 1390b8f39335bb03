# Write a simulated data set, which train and filter read with no column names.
#
#   torchipf simulate system=lorenz96 sequences=16 steps=200 output=lorenz96.csv
#   torchipf simulate system=model.py 'inputs={dt: 0.1, u: normal}' output=runs.npz

defaults:
  - run
  - system: lorenz96  # a shipped system, or FILE.py[:FUNCTION]
  - _self_

sequences: 16
steps: 200
spin_up: 0    # time steps that are simulated first, and dropped
inputs: null  # each a number, a list of numbers, or normal for standard normal draws
output: null  # .csv, .tsv, .parquet or .npz; by default data.csv in the run's folder
dtype: null   # float32 or float64; by default the model's own
device: cpu   # the random numbers are the same on any
seed: 0
