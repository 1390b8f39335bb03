# @package _global_
# A wide sweep, for a machine with CUDA.
peers: [dynamax]
particles: [10, 100]
batch: [1, 32, 1024]
size: [4, 40]
dtype: [float32, float64]
execution: [eager, compiled, cuda_graph]
backward: true
