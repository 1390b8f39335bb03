# Every command's config starts from this one. Each run gets a folder of its own.

defaults:
  - override hydra/job_logging: none
  - _self_

hydra:
  run:
    dir: outputs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  output_subdir: null  # a command writes .hydra itself, once an earlier run's is out of the way
  job:
    name: ${hydra.job.config_name}
