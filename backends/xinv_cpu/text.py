"""A strict parser for lines of indices and numbers, which rounds as Python's ``float`` does."""

from fractions import Fraction
from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel

CLEAN, NOT_AN_INDEX, OUT_OF_RANGE, NOT_AN_INTEGER, NOT_A_NUMBER, FIELD_COUNT, TOO_MANY, BOTH_TRIANGLES = range(8)

_NEWLINE, _SPACE, _TAB, _RETURN, _COMMENT, _PLUS, _MINUS, _POINT, _ZERO, _E, _D = b"\n \t\r%+-.0ed"
_LOWER_CASE = 0x20
_FULL = 10**17  # One more digit still fits an int64.
_REACH = 250
_POWERS = [Fraction(10) ** exponent for exponent in range(-_REACH, _REACH + 1)]
_TENS = np.array([(float(power), float(power - Fraction(float(power)))) for power in _POWERS])
"""Each power of ten as the sum of two floats."""


@hot
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _RETURN)


@hot
def _digits(text: Array, at: int, number: Any) -> tuple[int, int, int]:
    """Append digits to a number. Returns their end, the number, and how many did not fit."""
    dropped = 0
    while np.uint8(text[np.uint64(at)] - _ZERO) < 10:
        if number < _FULL:
            number = 10 * number + np.int64(text[np.uint64(at)]) - _ZERO
        else:
            dropped += 1
        at += 1
    return at, number, dropped


@hot
def _halves(value: float) -> tuple[float, float]:
    """Dekker's split: the products of such halves are exact."""
    spread = 134217729.0 * value
    high = spread - (spread - value)
    return high, value - high


@hot
def _scaled(digits: int, exponent: int, truncated: bool) -> float:
    """``digits * 10^exponent``, worked out to 30 places. NaN where that cannot settle the rounding."""
    if abs(exponent) > _REACH:
        return np.nan
    high, ten, ten_low = float(digits), _TENS[exponent + _REACH, 0], _TENS[exponent + _REACH, 1]
    product, (a, b), (c, d) = high * ten, _halves(high), _halves(ten)
    rest = ((a * c - product) + a * d + b * c) + b * d + (high * ten_low + (digits - np.int64(high)) * ten)
    doubt = product * (1.1 / _FULL if truncated else 1e-29)
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else np.nan


@hot
def _number(text: Array, at: int, integer: bool) -> tuple[int, float]:
    """The end of the number that starts here, or -1, and its value, or NaN. Fortran's exponents are understood."""
    sign, start = -1.0 if text[at] == _MINUS else 1.0, at + ((text[at] == _MINUS) | (text[at] == _PLUS))
    at, digits, exponent = _digits(text, start, 0)
    count, truncated = at - start, exponent > 0
    if not integer and text[at] == _POINT:
        start = at + 1
        at, digits, dropped = _digits(text, start, digits)
        count, exponent, truncated = count + at - start, exponent - (at - start - dropped), truncated or dropped > 0
    if count and not integer and (text[at] | _LOWER_CASE == _E or text[at] | _LOWER_CASE == _D):
        negative, start = text[at + 1] == _MINUS, at + 1 + ((text[at + 1] == _PLUS) | (text[at + 1] == _MINUS))
        at, power, _ = _digits(text, start, 0)
        count, exponent = at - start, exponent + (-power if negative else power)
    return at if count else -1, sign * _scaled(digits, exponent, truncated)


@kernel
def scan(
    text: Array, limits: Array, integer: bool, triangular: bool, indices: Array, values: Array, hard: Array
) -> Array:
    """Read lines of one index for each of ``limits`` and then numbers, while there is room; ``text`` ends in a newline.

    ``indices`` and ``values`` get a row for each line, with the indices from 0. For a number that is left to the
    caller, ``hard`` gets its flat place in ``values``, and its start and end. Returns the verdict, the count of entries
    before it, the start of the line at fault, the field, the count of hard numbers, and a bit for each triangle.
    """
    report, fields = np.empty(6, np.int64), len(limits) + values.shape[1]
    verdict = count = field = sides = line = at = left = 0
    while at < len(text) and verdict == CLEAN:
        line, field, above = at, 0, 0
        while verdict == CLEAN and text[np.uint64(at)] != _NEWLINE:
            if _is_blank(text[np.uint64(at)]):
                at += 1
            elif text[np.uint64(at)] == _COMMENT:
                while text[at] != _NEWLINE:
                    at += 1
            elif field >= fields or count == len(values):
                verdict = FIELD_COUNT if field else TOO_MANY
            elif field < len(limits):
                start = at + ((text[at] == _PLUS) | (text[at] == _MINUS))
                end, index, _ = _digits(text, start, 0)
                if end == start or not (_is_blank(text[end]) or text[end] == _NEWLINE):
                    verdict = NOT_AN_INDEX
                elif text[at] == _MINUS or not 1 <= index <= limits[field]:
                    verdict = OUT_OF_RANGE
                else:
                    indices[count, field] = index - 1
                    at, field, above = end, field + 1, index - above
            else:
                end, value = _number(text, at, integer)
                if end < 0 or not (_is_blank(text[end]) or text[end] == _NEWLINE):
                    verdict = NOT_AN_INTEGER if integer else NOT_A_NUMBER
                else:
                    values[count, field - len(limits)] = value
                    if value != value:
                        hard[left, 0] = count * values.shape[1] + field - len(limits)
                        hard[left, 1], hard[left, 2], left = at, end, left + 1
                    at, field = end, field + 1
        if verdict == CLEAN and field:
            sides |= (above > 0) + 2 * (above < 0)
            verdict = FIELD_COUNT if field < fields else BOTH_TRIANGLES if triangular and sides == 3 else CLEAN
            count += verdict == CLEAN
        at += 1
    report[0], report[1], report[2], report[3], report[4], report[5] = verdict, count, line, field, left, sides
    return report
