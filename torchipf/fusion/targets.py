"""The kinds of device for which a loop is compiled."""

from torchipf.fusion.cuda import launch as cuda
from torchipf.fusion.kernel import Kernel
from torchipf.fusion.native import launch as native

KERNELS: dict[str, type[Kernel]] = {"cpu": native.Kernel, "cuda": cuda.Kernel}
