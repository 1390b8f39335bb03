# Fit a model to a file: physical parameters with standard errors, or a network.
#
#   torchipf fit system=model.py data.path=log.csv data.observations=[range] data.time=time
#   torchipf fit system=model.py data.path=log.csv data.observations=[range] sensor_error=coloured
#   torchipf fit fitting=silverbox data.path=silverbox.csv
#   torchipf fit system=neural system.states=4 objective=simulation data.path=log.csv ...
#
# It takes up to a few thousand parameters. Larger networks are for torchipf train.

defaults:
  - run
  - system: null  # FILE.py[:FUNCTION], or a shipped system
  - sensor_error: null  # a persistent error to add to the sensors
  - filter: ukf
  - data: file
  - optional objective: likelihood  # or simulation: the error of the free run from the inputs alone
  - _self_
  - fitting: null  # a ready-made set of all these settings

split:
  test: 0.125    # held out for the checks: a fraction, a count, or another record as {path: b.csv}
  by: null       # sequence or time; by default sequence, if there are three or more
  lead_in: null  # by time: earlier steps filtered to reach those held out; by default all

objective: ${hydra:runtime.choices.objective}
refit: true            # after the checks, fit again with the data that were held out of this record
freeze: []             # parts or parameters that keep their values, as [dynamics,*.bias]
burn_in: 0             # time steps after the prior that are not scored
starts: 1              # searches, all but the first from random values around the model's
max_evaluations: 3000  # runs of the filter after which a search gives up
max_seconds: null      # after which the fit ends with the best values so far
free_run: null         # also score a free run that reads only this many of the held-out observations
dtype: float64
seed: 0                # of the initial weights, the starts and a particle filter's draws
