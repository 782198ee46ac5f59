"""The largest sizes that a file may declare."""

MAX_DIMENSION = 1 << 28
"""Rows or columns. A sparse matrix takes memory for each row, however few entries its file holds."""


def check_dimensions(shape: tuple[int, ...], where: str) -> None:
    """Refuse a declared shape before memory is taken for it."""
    if any(not 0 <= size <= MAX_DIMENSION for size in shape):
        raise ValueError(f"{where}: the shape {shape} is beyond the limit of {MAX_DIMENSION:,} rows or columns")


MAX_EXPANSION, ALWAYS_ALLOWED = 200, 1 << 28
"""Compressed data may grow by this factor, or else to this many bytes. Real matrices grow about 3 to 30 times."""


def check_expansion(expanded: int, stored: int, where: str) -> None:
    """Refuse compressed data that would grow beyond all reason."""
    if expanded > max(MAX_EXPANSION * stored, ALWAYS_ALLOWED):
        raise ValueError(
            f"{where}: its {stored:,} compressed bytes grow beyond the limit of {MAX_EXPANSION} times; "
            "if you trust it, store it uncompressed"
        )
