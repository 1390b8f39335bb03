# One Slurm job for each run of a sweep, with a task for each device.
# It needs `pip install hydra-submitit-launcher`, and --multirun even for a single run.
defaults:
  - submitit_slurm
  - _self_

partition: null
timeout_min: 60
nodes: ${oc.select:trainer.num_nodes,1}
tasks_per_node: ${oc.select:trainer.devices,1}
gpus_per_node: ${oc.select:trainer.devices,1}
cpus_per_task: 4
mem_gb: 16
