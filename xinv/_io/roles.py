"""What the name of a column says that it holds."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from xinv._io.units import without_unit

ENDS = {"s": "source", "r": "receiver"}
_END_WORDS = {
    "s": ("s", "src", "source", "shot", "tx", "transmitter", "event", "ev", "1", "sender"),
    "r": ("r", "rec", "rcv", "recv", "receiver", "geophone", "rx", "station", "sta", "st", "2"),
}
AXES = {
    "x": ("x", "east", "easting"),
    "y": ("y", "north", "northing"),
    "z": ("z", "depth"),
    "elev": ("elev", "elevation", "el", "height", "altitude", "alt"),
    "lat": ("lat", "la", "latitude"),
    "lon": ("lon", "lo", "long", "lng", "longitude"),
}
MEASURED = {
    "time": ("time", "t", "tt", "ttime", "traveltime", "tobs"),
    "slowness": ("slowness",),
    "velocity": ("velocity", "vel", "speed"),
}
_SIGMA = ("sigma", "std", "sd", "stdev", "stddev", "error", "err", "uncertainty")
_LABEL_WORDS = ("id", "name", "no", "nr", "num", "number", "label", "code", "index")
_USUAL_UNIT = re.compile(r"(?:[(\[][^()[\]]*[)\]]|[_ /](?:m|km|ft|s|ms|us|ns|deg))$", re.IGNORECASE)
_OTHER_AXIS_WORDS = {
    "z": re.compile(r".*(?:depth|tiefe|profond).*|(?:s|r|src|rec|rcv|ev|st)?(?:dep|dp)|tvd(?:ss)?|bgl"),
    "elev": re.compile(r".*(?:elev|height|altitude).*|[am]+sl"),
    "x": re.compile(r"utm[xe]"),
    "y": re.compile(r"utm[yn]"),
}


class Meaning(NamedTuple):
    """A ``tentative`` role gives way to a column with a plainer name."""

    role: str
    unit: str
    tentative: bool


def coordinate_role(end: str, axis: str) -> str:
    """Such as sx, relev or lat2."""
    return axis + str(list(ENDS).index(end) + 1) if axis in ("lat", "lon") else end + axis


def _coordinates(end: str) -> dict[str, str]:
    return {
        name: coordinate_role(end, axis)
        for axis, words in AXES.items()
        for prefix in _END_WORDS[end]
        for word in words
        for name in (prefix + word, word + prefix)
        if name not in ("slow", "salt", "rel") and not name[0].isdigit()
    }


def _labels(end: str) -> dict[str, str]:
    words = [word for word in _END_WORDS[end] if word not in ("rx", "1", "2")] + (["g", "geo"] if end == "r" else [])
    return {word + suffix: ENDS[end] for word in words for suffix in ("", *_LABEL_WORDS)}


PICK_NAMES = {
    **{name: role for end in ENDS for name, role in (_labels(end) | _coordinates(end)).items()},
    **{name: role for role, names in (MEASURED | {"sigma": _SIGMA, "data": ("data", "d")}).items() for name in names},
    **dict.fromkeys(("arc", "orbit", "major", "majorarc", "ismajor", "longarc"), "arc"),
}
ROLES = (*(coordinate_role(end, axis) for axis in AXES for end in ENDS), *ENDS.values(), *MEASURED, "sigma", "arc")


def position_names(end: str) -> dict[str, str]:
    """The names in a table of the sources' or the receivers' positions. One table may serve for both."""
    labels = [*_labels("s"), *_labels("r"), *_LABEL_WORDS, "sensor", "sensorid", "site", "point"]
    plain = {word: coordinate_role(end, axis) for axis, words in AXES.items() for word in words}
    other = {
        name: coordinate_role(end, axis_of(role)) for name, role in _coordinates("r" if end == "s" else "s").items()
    }
    return dict.fromkeys(labels, ENDS[end]) | other | _coordinates(end) | plain


def axis_of(role: str) -> str:
    """Of a coordinate, or "" for another role."""
    return next((axis for axis in AXES for end in ENDS if coordinate_role(end, axis) == role), "")


def bare(name: str) -> str:
    """Without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def meaning(name: str, names: Mapping[str, str]) -> Meaning | None:
    """By one of the tables of names."""
    stem, unit = without_unit(name)
    whole, part = names.get(bare(name)), names.get(bare(stem))
    # In "x_s" and "s_d" the last letter is no unit, but in "error %" the sign is one.
    if whole and bare(stem) != bare(name):
        return Meaning(whole, "", axis_of(whole) == "elev")
    if not part:
        return None
    return Meaning(part, unit, axis_of(part) == "elev" or not (whole or _USUAL_UNIT.search(name)))


def axis_in_name(name: str) -> str:
    """The axis that any word of a name points to, or "". The error of a coordinate is no coordinate."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    if any(word in _SIGMA for word in words):
        return ""
    for word in (name, *words):
        found = meaning(word, PICK_NAMES)
        axes = [axis_of(found.role)] if found and axis_of(found.role) else []
        axes += [axis for axis, own in AXES.items() if word in own]
        axes += [axis for axis, pattern in _OTHER_AXIS_WORDS.items() if pattern.fullmatch(word)]
        if axes:
            return axes[0]
    return ""


def vertical_of(name: str) -> str:
    """What a name says of its z: "depth", "elevation" or nothing."""
    found = meaning(name, PICK_NAMES)
    if re.search("elev|height|altitude", name, re.IGNORECASE) or (found and axis_of(found.role) == "elev"):
        return "elevation"
    return "depth" if "depth" in name.casefold() else ""
