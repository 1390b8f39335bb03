"""A program as one CUDA kernel, compiled by NVRTC."""
