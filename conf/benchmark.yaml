# Time the filters beside dynamax and filterpy where those are installed.
#
#   torchipf benchmark
#   torchipf benchmark filters=[ukf,uipf] batch=[1,64] execution=[eager,compiled] backward=true
#   torchipf benchmark suite=gpu
#   torchipf benchmark suite=silverbox data.path=silverbox.csv
#
# Every combination of the settings that are lists is measured, each in a process of its own.

defaults:
  - run
  - _self_
  - suite: null  # a ready-made set of these settings

filters: [ukf, ekf, uipf]  # and eipf, bootstrap
problem: lorenz96         # robot (n = 3), drone (12), growth (1), imu (10), or layer for FilterLayer(5, 3)
particles: 10
batch: 32
size: 40                # n of Lorenz'96
steps: 50
dtype: float32
model: shipped          # or user: Lorenz'96 without Jacobians of its own
execution: eager        # the default settings; or fused (fuse=True), torch (fuse=False), compiled, cuda_graph
backward: false         # also time the gradient of the likelihood
checkpoint_steps: null
cases: [{}]             # the sweep is run once for each of these changes to the settings above

peers: [dynamax, filterpy, gru, vqf]
device: auto            # CUDA where there is one
beside_cpu: false       # also time a GPU's work on the CPU, with the default settings
seconds: 1.0            # spent on repeats of each cell, of which the best counts
rounds: 1               # passes over all the cells, of which the best counts
time_limit: 600         # seconds for a cell
total_time_limit: null  # seconds for all the cells, of which the peers' then come last
memory_limit: null      # GB; a cell whose estimate is higher is left out

# suite=silverbox times learning, on one thread of the CPU. It reads these, peers and time_limit.
data:
  path: null            # docs/data.md says where to get the file
budgets: [15, 45, 120]  # seconds of training; each library starts afresh for each
states: 4
seed: 0
