"""A program as code that runs: C++ for the CPU, a kernel for CUDA, and portable C99."""

from torchipf.compiler.backends import cpu, cuda
from torchipf.compiler.backends.kernel import Kernel

# The kinds of device for which a loop is compiled.
KERNELS: dict[str, type[Kernel]] = {"cpu": cpu.Kernel, "cuda": cuda.Kernel}
