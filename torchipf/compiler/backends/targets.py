"""The kinds of device for which a loop is compiled."""

from torchipf.compiler.backends.cpu import launch as native
from torchipf.compiler.backends.cuda import launch as cuda
from torchipf.compiler.backends.kernel import Kernel

KERNELS: dict[str, type[Kernel]] = {"cpu": native.Kernel, "cuda": cuda.Kernel}
