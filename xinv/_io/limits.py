"""The largest sizes that a file may declare."""

MAX_DIMENSION = 1 << 28
"""Rows or columns. A sparse matrix takes memory for each row, however few entries its file holds."""


def check_dimensions(shape: tuple[int, ...], where: str) -> None:
    """Refuse a declared shape before memory is taken for it."""
    if any(not 0 <= size <= MAX_DIMENSION for size in shape):
        raise ValueError(f"{where}: the shape {shape} is beyond the limit of {MAX_DIMENSION:,} rows or columns")
