"""An observation's labelled arguments, put in the order of its values."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_letf.core.labels import (
    along,
    are_dates,
    axes_of,
    first_labels,
    is_numbering,
    is_xarray,
    lined_up,
    plain_name,
    positions,
)
from torch_letf.core.units import check_units
from torch_letf.observation.operators import Located


@dataclass(frozen=True)
class Expected:
    """What is known of the values, for a function whose result may have labels too.

    Attributes:
        labels: Along the values, as a pandas Index.
        others: The coordinates along them that are no index.
    """

    labels: Any
    others: dict[Any, list[Any]]
    units: Any

    def __call__(self, result: Any) -> Any:
        """The result in the order of the values."""
        name = "the operator's result"
        if isinstance(result, Mapping):
            raise TypeError(f"{name} is a {type(result).__name__}; return one array of all values")
        result = along(result, -1, self.labels, name, "value")
        if is_xarray(result):
            check_units(name, result.attrs, {"units": self.units}, "value")
            for key, found in _coordinates(result).items():
                check_order(self.others.get(key, ()), found, name)
        return result


def expected_of(value: Any, parts: dict[str, Any]) -> Expected | None:
    """For an observation's arguments, once they are `in_order`. None if there is no need."""
    operator = parts.get("operator")
    if not callable(operator) or isinstance(operator, Located):
        return None
    own = [(parts.get(name), -1) for name in ("variance", "covariance")]
    labels, points = first_labels((value, -1), *own), getattr(operator, "points", None)
    if hasattr(operator, "locations_in") and points is not None:
        _check_points(labels, points)
        labels = points if labels is None else labels
    if not is_xarray(value):
        return None if labels is None else Expected(labels, {}, None)
    return Expected(labels, _coordinates(value), value.attrs.get("units"))


def _coordinates(array: Any) -> dict[Any, list[Any]]:
    others = [x for key, x in array.coords.items() if key not in array.indexes and x.ndim]
    return {x.name: x.values.tolist() for x in others if x.dims == array.dims[-1:]}


def in_order(value: Any, parts: dict[str, Any], varying: Collection[str] = ()) -> dict[str, Any]:
    """The ``parts`` that go with ``value``. Those that are ``varying`` have time first."""
    found = dict(parts)
    rows = {name: int(name in varying) for name in ("locations", "operator")}
    own = {"variance": -1, "period": -1, "covariance": -1} | rows
    given = [name for name in own if axes_of(parts.get(name))]
    if not given and not axes_of(value):
        return found
    labels = first_labels((value, -1), *[(parts[n], own[n]) for n in given if n not in varying])
    for name in given:
        if name == "variance":
            found[name] = lined_up(found[name], axes_of(value), name, "value")
            if axes_of(value) or name in varying:
                continue
        if name in varying:
            found[name] = along(found[name], 0, first_labels((value, 0)), name, "values")
        for axis in (-2, -1) if name == "covariance" else (own[name],):
            found[name] = along(found[name], axis, labels, name, "value")
    if isinstance(operator := parts.get("operator"), list | tuple | Located):
        _check_operator(value, labels, operator)
    return found


def time_first(values: Any, variance: Any) -> Any:
    """A record whose dates are along another dimension, with that one first."""
    axes = axes_of(values)
    dated = [i for i, x in enumerate(axes) if are_dates(x.labels) or x.name == "time"]
    if not dated or dated[0] == 0:
        return values
    if not axes_of(variance) and np.ndim(variance) == len(axes):
        raise ValueError(
            "values has its dates along a later dimension, and variance has no labels to follow "
            "it by; label variance too, or transpose both so that time is first"
        )
    return values.transpose(axes[dated[0]].name, ...) if is_xarray(values) else values.T


def names_of(x: Any) -> tuple[str, ...]:
    """The labels along the last axis, if there are any."""
    labels = axes_of(x)[-1].labels if axes_of(x) else None
    return () if labels is None or is_numbering(labels) else tuple(map(str, labels))


def check_order(
    values: Sequence[Any], other: Sequence[Any], what: str, first: str = "value"
) -> None:
    """Refuse the same labels in another order."""
    if list(values) != list(other) and Counter(values) == Counter(other):
        raise ValueError(
            f"{first} and {what} have their labels in different orders, {list(values)!r:.60} and "
            f"{list(other)!r:.60}; reindex one like the other"
        )


def _check_operator(value: Any, labels: Any, operator: Any) -> None:
    """Operators from `StateLayout.at` know what their values are, and keep their order."""
    listed = operator if isinstance(operator, list | tuple) else [operator]
    parts = [x for x in listed if isinstance(x, Located)]
    for part in parts:
        part.check_value(value)
    if labels is None or not parts:
        return
    if len(parts) > 1:
        check_order(labels, [part.name for part in parts], "the operator's fields")
    else:
        _check_points(labels, parts[0].labels)
    is_text = labels.dtype.kind not in "iufMm"  # Numbers and dates name no field or place.
    if is_text and all(known := [part.names() for part in parts]):
        _check_names(labels, [names for part in known for names in part or ()])


def _check_names(labels: Any, names: Sequence[set[str]]) -> None:
    """Refuse a value that is labelled as what the operator gives in another position."""
    every = set().union(*names)
    for position, (label, own) in enumerate(zip(labels, names, strict=False)):
        parts = label if isinstance(label, tuple) else [label]
        said = {plain_name(part) for part in parts if isinstance(part, str)}
        if isinstance(label, str) and not said <= every:  # It may join a field and a place.
            words = set(map(plain_name, re.split(r"[\W_]+", label)))
            said = words if words <= every else said
        if (said & every) - own:
            raise ValueError(
                f"value {position} is labelled {label!r}, but there the operator gives "
                f"{sorted(own)}; put the values in the operator's order"
            )


def _check_points(labels: Any, points: Any) -> None:
    if positions(labels, points, "the points", "value") is not None:
        raise ValueError(
            "value and the operator's points have their labels in different orders; reindex one "
            "like the other, as in stations.loc[values.columns]"
        )
