# Write a UKF or an EKF as C99, with its learned values built in.
#
#   torchipf export system=model.py filter=ukf output=robot
#   torchipf export checkpoint=best.ckpt output=robot
#
# A checkpoint brings its own filter and the widths of its inputs, unless you give others.

defaults:
  - run
  - system: null  # FILE.py[:FUNCTION], or a shipped system
  - sensor_error: null  # a persistent error to add to the sensors
  - filter: ukf
  - _self_

checkpoint: null  # from torchipf fit or train
trust: false      # let the checkpoint run code that is not torchipf's, such as your model's file
output: null      # a folder; by default the run's own
name: filter      # of the files, and the prefix of what the header declares
inputs: null      # each input's width, as {u:2}; by default found by trying the model
dtype: null       # float32 or float64; by default the model's own
seed: 0
