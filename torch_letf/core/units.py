"""Whether two ``units`` attributes say the same. Nothing is ever converted."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch_letf.core.warnings import warn

DEGREES = {"degreeeast": "longitude", "degreee": "longitude"}
DEGREES |= {"degreenorth": "latitude", "degreen": "latitude"}
_UNITS = {
    "k": ("kelvin", "degreek", "degk"),
    "degc": ("degreec", "celsius", "degreecelsius", "°c", "c"),
    "m": ("metre", "metres", "meter", "meters"),
    "km": ("kilometre", "kilometres", "kilometer", "kilometers"),
    "ft": ("foot", "feet"),
    "rad": ("radian", "radians"),
    "hpa": ("mb", "mbar", "millibar", "millibars"),
    "m/s": ("ms-1",),
    "%": ("percent",),
}
_USUAL_UNITS = {other: unit for unit, others in _UNITS.items() for other in others}
# Case means nothing in PSU or mg/L, but does in mega and peta, molar and the newton metre.
_SYMBOL = r"(Wh?|[Pp]a|Hz|Bq|Sv|mol|[JNVALlmgt])"
_CAPITAL = re.compile(rf"(?<![A-Za-z])([MP](?={_SYMBOL}C?(?![A-Za-z]))|[mµμunp]M\b|N(?= ?m\b))")


def plain_unit(units: Any) -> str:
    """In its usual spelling, and empty if there is none."""
    text = _CAPITAL.sub(lambda found: f"<{found[0]}>", str(units or "")).lower()
    text = re.sub(r"[\s_*^.]", "", text).replace("degrees", "degree")
    text = re.sub(r"[µμ]", "u", text)
    text = re.sub(r"/([a-z]+)(\d?)", lambda found: f"{found[1]}-{found[2] or 1}", text)
    return _USUAL_UNITS.get(text, text)


def same_units(one: Any, other: Any) -> bool:
    """Whether two units are not known to differ."""
    one, other = plain_unit(one), plain_unit(other)
    return not (one and other) or DEGREES.get(one, one) == DEGREES.get(other, other)


def check_units(
    what: str, attrs: Mapping[str, Any], own: Mapping[str, Any], other: str = "the layout's"
) -> None:
    if not same_units(attrs.get("units"), own.get("units")):
        message = f"{what} has the units {attrs['units']!r} but {other} has {own['units']!r}"
        remedy = "convert it, and give it the same units"
        object_to([attrs["units"], own["units"]], f"{message}; {remedy}")


def object_to(units: Iterable[Any], message: str) -> None:
    """Refuse units that are known to differ, and warn of any that may be only another spelling."""
    if all(plain_unit(x) in {*_UNITS, *DEGREES, "pa", "cm", "mm"} for x in units):
        raise ValueError(message)
    warn(message)
