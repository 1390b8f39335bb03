# @package _global_
# Compiled, graph and eager runs on CUDA beside this machine's CPU, for a 16 GB GPU and 15 minutes.
peers: [dynamax]
execution: [fused, cuda_graph, torch]
beside_cpu: true
filters: ukf
model: user
backward: true
seconds: 0.5
time_limit: 90
total_time_limit: 840
memory_limit: 14
cases:
  - {problem: robot, batch: [32768, 32]}
  - {problem: drone, filters: [ukf, ekf], batch: 4096}
  - {problem: growth, filters: uipf, batch: 1024, particles: 100}
  - {problem: growth, filters: bootstrap, batch: 256, particles: 1000}
  - {batch: 512}
  - {filters: uipf, batch: 32, particles: 10}
