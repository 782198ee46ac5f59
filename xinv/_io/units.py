"""The units that a table states, and their many spellings. They are compared, and only in .sgt files converted."""

import re

_SPELLINGS = {
    "length": {
        "m": "metre meter metres meters",
        "km": "kilometre kilometer kilometres kilometers",
        "cm": "",
        "mm": "",
        "ft": "foot feet",
        "mi": "mile miles",
    },
    "time": {
        "s": "sec secs second seconds",
        "ms": "msec millisecond milliseconds",
        "us": "μs usec μsec microsecond microseconds",
        "ns": "nsec nanosecond nanoseconds",
        "ps": "",
    },
    "angle": {
        "deg": "° º degree degrees dd °n °e degn dege degrees_north degrees_east decimaldegrees",
        "rad": "radian radians",
        "gon": "",
        "arcmin": "",
        "arcsec": "",
        "dms": "",
        "°s": "degs",
        "°w": "degw",
    },
    "share": {"%": "pct percent", "‰": "permille", "relative": "rel fraction"},
}
_UNITS = {
    spelling: (unit, kind)
    for kind, units in _SPELLINGS.items()
    for unit, others in units.items()
    for spelling in (unit, *others.split())
}
_WORD = "|".join(sorted(map(re.escape, _UNITS), key=len, reverse=True))
_IN_BRACKETS = re.compile(r"\s*[(\[]([^()[\]]*)[)\]]$")
_SUFFIX = re.compile(rf"(?: in |, ?|[_ ]|\s?/\s?|(?=[%‰°]))((?:{_WORD})(?:(?:/|_|[_ ]per[_ ])(?:{_WORD}))?)$")
_RATIO = re.compile(rf"({_WORD})(?:(?:/|_per_|per|_)({_WORD})|[.*·]?({_WORD})(?:\^?-1|⁻¹))")

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
SHARES = {"%": 0.01, "‰": 0.001, "relative": 1.0}


def without_unit(name: str) -> tuple[str, str]:
    """A column's name, and the unit at its end."""
    if found := _IN_BRACKETS.search(name):
        return name[: found.start()], normal_form(found[1])
    found = _SUFFIX.search(folded := name.casefold())
    return (folded[: found.start()], normal_form(found[1])) if found else (name, "")


def normal_form(text: str) -> str:
    """One spelling for each unit that is known. Others stay as they are."""
    text = text.strip().strip("()[]").strip().removeprefix("in ")
    if (word := "".join(text.casefold().split())) in _UNITS:
        return _UNITS[word][0]
    if ratio := _RATIO.fullmatch(word):
        return f"{_UNITS[ratio[1]][0]}/{_UNITS[ratio[2] or ratio[3]][0]}"
    return "" if word in ("-", "--", "1", "none", "n/a") else text


def dimension(unit: str) -> str | None:
    """Such as "length" or "time/length", or None for a unit that is not known."""
    kinds = [_UNITS[part][1] if part in _UNITS else "" for part in unit.split("/")]
    return "/".join(kinds) if all(kinds) else None


def states_units(fields: list[str]) -> bool:
    """Whether a row holds mostly units that are known."""
    units = list(filter(None, map(normal_form, fields)))
    return 2 * sum(bool(dimension(unit)) for unit in units) >= max(len(units), 1)


def common_unit(units: dict[str, str], where: str) -> str:
    """The one that these named things share, as far as they state any."""
    if len(found := {unit.casefold(): unit for unit in units.values() if unit}) > 1:
        raise ValueError(f"{where}: {', '.join(units)} must share one unit, but have {sorted(found.values())}")
    return next(iter(found.values()), "")
