"""CUDA kernels for CuPy arrays. Only `xinv_cuda.devices` may be imported where CuPy is missing."""

__all__: list[str] = []
