"""The reference back end, in pure array API. It is also the path for PyTorch, JAX and array-api-strict."""

__all__: list[str] = []
