# Filter, smooth or forecast the sequences in a file.
#
#   torchipf filter system=lorenz96 data.path=lorenz96.csv output=estimates.csv
#   torchipf filter checkpoint=best.ckpt data.path=log.csv smooth=true forecast=20
#   torchipf filter system=model.py data.path=log.csv data.observations=[range] data.time=time
#
# A checkpoint brings its own filter and column names, unless you give others.

defaults:
  - run
  - system: null  # a shipped system, or FILE.py[:FUNCTION]
  - sensor_error: null  # a persistent error to add to the sensors
  - filter: uipf
  - data: file
  - _self_

checkpoint: null   # from torchipf fit or train
trust: false       # let the checkpoint run code that is not torchipf's, such as your model's file
smooth: false      # estimate each time step from the later ones too
lag: null          # smooth with at least this many later time steps, in bounded memory; null for all
free_run: null     # read only this many observations of each sequence, and predict the rest
forecast: 0        # steps to predict past the end of each sequence
future: null       # their inputs, as {dt: 0.1, u: [0, 0]}; dt is by default the median step
output: null       # .csv, .tsv, .parquet or .npz; by default estimates.csv in the run's folder
plot: true         # a file name, or false for none
state_names: null  # for the output's columns, as [x,y,heading]
dtype: null        # float32 or float64; by default the model's own
device: cpu
seed: 0
