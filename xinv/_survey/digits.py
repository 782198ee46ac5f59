"""Numbers for a reader, with the digits that matter."""

import math
from typing import Any

_PLAIN_UP_TO = 1e7  # Below this, a number reads better without an exponent.
_MOST_DIGITS = 12


def rounded(value: Any, digits: int) -> str:
    """The value to so many significant digits."""
    text = f"{value:.{digits}g}"
    if not isinstance(value, complex) and 1 <= abs(float(text)) < _PLAIN_UP_TO:
        return f"{float(text):.{_MOST_DIGITS}g}"
    return text


def rounded_range(low: float, high: float, digits: int) -> str:
    """Such as "1.21 to 1.47". There are more digits only if the difference would otherwise have less than two."""
    if 0 < high - low < math.inf:
        digits = max(digits, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 1)
    digits = min(digits, _MOST_DIGITS)
    return f"{rounded(low, digits)} to {rounded(high, digits)}"
