# Learn a model through a filter.
#
#   torchipf train
#   torchipf train experiment=labyrinth data.path=labyrinth_uwb.csv
#   torchipf train system=model.py data.path=log.csv data.observations=[range] filter=ukf
#   torchipf train system=neural system.states=4 data.path=log.csv data.observations=[y]
#
# By default it learns the forcing and both noise variances of Lorenz'96 from observations alone.

defaults:
  - run
  - system: lorenz96_guess  # the model to learn, or FILE.py[:FUNCTION]
  - system@truth: lorenz96  # the model that simulates the data, unless data.path is given
  - sensor_error: null  # a persistent error to add to the sensors
  - filter: uipf
  - data: file
  - objective: likelihood
  - _self_
  - experiment: null

reference: {}  # what differs in the true model that is scored, as +reference.process_variance=0.01

simulation:
  sequences: 64
  steps: 200
  spin_up: 0       # time steps that are simulated first, and dropped
  inputs: null     # as {dt: 0.1, u: normal}
  seed: 0

split:
  validation: 0.125  # a fraction or a count; or another record, as {path: other.csv}
  test: 0.125
  by: null           # sequence or time; by default sequence, if there are three or more
  lead_in: null      # by time: earlier steps filtered to reach those held out; by default all

batches:  # auto cuts a few long logs into segments, and otherwise means 8, 10, null and null
  # A network gets shorter windows of a long log, and longer epochs of few data.
  size: auto
  window: auto     # time steps between optimiser steps; null for whole sequences
  segment: auto    # cut training sequences into segments of this many time steps,
  stride: null     # whose starts lie this far apart
  per_epoch: auto  # windows between validations and checkpoints; null for one pass
  start: auto      # of a segment: estimate, the filter's own at that time step, or prior
  burn_in: 0       # time steps after the prior that are not scored

freeze: []  # parts or parameters that keep their values, as [dynamics,*.bias]

optimizer:  # any argument of its class, as optimizer.weight_decay=0.01
  _target_: torch.optim.Adam
  lr: null  # of every parameter, if it is given; by default 0.1, and network_lr for networks

schedule:
  network_lr: auto  # of networks' weights: auto is 0.01, less for wide layers; null is optimizer.lr
  warmup: 0         # steps over which the learning rate rises
  floor: 0.05       # a cosine takes it down to this fraction; 1 keeps it constant

trainer:  # any argument of Lightning's Trainer, as trainer.max_steps=100
  max_epochs: auto   # 3, or for a network as many as make 1,500 steps
  accelerator: auto  # CUDA if there is one, or else the CPU. Apple's GPU is mps
  devices: 1
  gradient_clip_val: 1.0
  log_every_n_steps: 5
  enable_progress_bar: true

patience: null   # stop after this many validations without a lower loss
max_skipped: 10  # stop after this many non-finite steps in a row
resume: null     # a last.ckpt to go on from
test: true       # score the test split before and after
free_run: null   # also score a free run that reads only this many of the test observations
dtype: null      # float32 or float64; by default the model's own
seed: 0          # of the initial weights, the shuffling and the filter's draws
