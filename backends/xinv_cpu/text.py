"""A strict scanner for lines of numbers, which rewrites them in the plainest form for a fast, lenient parser."""

import numpy as np

from xinv_cpu.jit import Array, hot, kernel

CLEAN, NOT_AN_INDEX, OUT_OF_RANGE, NOT_AN_INTEGER, NOT_A_NUMBER, FIELD_COUNT, TOO_MANY, BOTH_TRIANGLES = range(8)

_NEWLINE, _SPACE, _TAB, _RETURN, _COMMENT, _PLUS, _MINUS, _POINT, _ZERO, _E, _D = b"\n \t\r%+-.0ed"
_LOWER_CASE = 0x20
_HUGE = 1 << 58


@hot
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _RETURN)


@hot
def _skip_digits(text: Array, at: int) -> int:
    while np.uint8(text[np.uint64(at)] - _ZERO) < 10:
        at += 1
    return at


@hot
def _skip_number(text: Array, at: int, integer: bool) -> int:
    """The end of the number that starts here, or -1. A Fortran exponent becomes an ordinary one."""
    if text[at] == _PLUS:
        text[at] = _ZERO
        start = at = at + 1
    else:
        start = at = at + (text[at] == _MINUS)
    at = _skip_digits(text, at)
    digits = at - start
    if not integer and text[at] == _POINT:
        at = _skip_digits(text, at + 1)
        digits = at - start - 1
    if digits and not integer and (text[at] | _LOWER_CASE == _E or text[at] | _LOWER_CASE == _D):
        text[at] = _E
        start = at + 1 + ((text[at + 1] == _PLUS) | (text[at + 1] == _MINUS))
        at = _skip_digits(text, start)
        digits = at - start
    return at if digits else -1


@kernel
def scan(text: Array, at: int, limits: Array, values: int, integer: bool, triangular: bool, most: int) -> Array:
    """Check lines of one index for each of ``limits`` and then ``values`` numbers; ``text`` ends in a newline.

    Comments are blanked, and the numbers rewritten, in place. Returns the verdict, the count of entries before it, the
    start of the line at fault, and the field.
    """
    report = np.empty(4, np.int64)
    verdict = count = field = sides = line = 0
    while at < len(text) and verdict == CLEAN:
        line, field, above = at, 0, 0
        while verdict == CLEAN and text[at] != _NEWLINE:
            if _is_blank(text[at]):
                text[at] = _SPACE
                at += 1
            elif text[at] == _COMMENT:
                while text[at] != _NEWLINE:
                    text[at] = _SPACE
                    at += 1
            elif field >= len(limits) + values:
                verdict = FIELD_COUNT
            else:
                is_index = field < len(limits)
                end = _skip_number(text, at, integer or is_index)
                if end < 0 or not (_is_blank(text[end]) or text[end] == _NEWLINE):
                    verdict = NOT_AN_INDEX if is_index else NOT_AN_INTEGER if integer else NOT_A_NUMBER
                elif is_index:
                    index = 0
                    for digit in range(at, end if text[at] != _MINUS else at):
                        index = min(10 * index + text[digit] - _ZERO, _HUGE)
                    verdict = CLEAN if 1 <= index <= limits[field] else OUT_OF_RANGE
                    above = index - above
                at, field = end, field + (verdict == CLEAN)
        if verdict == CLEAN and field:
            sides |= (above > 0) + 2 * (above < 0)
            if field < len(limits) + values:
                verdict = FIELD_COUNT
            elif count == most:
                verdict = TOO_MANY
            elif triangular and sides == 3:
                verdict = BOTH_TRIANGLES
            else:
                count += 1
        at += 1
    report[0], report[1], report[2], report[3] = verdict, count, line, field
    return report
