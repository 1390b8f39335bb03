"""CPU kernels that stand in for torch functions: compiled on first use, and never required."""

from torchipf.linalg.native.library import Library, native_kernels
from torchipf.linalg.native.operators import accelerated

__all__ = ["Library", "accelerated", "native_kernels"]
