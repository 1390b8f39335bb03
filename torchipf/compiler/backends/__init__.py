"""A program as code that runs: C++ for the CPU, a kernel for CUDA, and portable C99."""
