"""Derivatives in PyTorch and JAX. Neither is imported before a caller's arrays ask for it."""
