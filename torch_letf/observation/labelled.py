"""An observation's labelled arguments, put in the order of its values."""

from collections.abc import Collection
from typing import Any

from torch_letf.core.labels import (
    along,
    are_dates,
    axes_of,
    first_labels,
    is_xarray,
    lined_up,
    positions,
)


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
            if axes_of(value):
                continue
        if name in varying:
            found[name] = along(found[name], 0, first_labels((value, 0)), name, "values")
        for axis in (-2, -1) if name == "covariance" else (own[name],):
            found[name] = along(found[name], axis, labels, name, "value")
    _check_points(labels, getattr(parts.get("operator"), "labels", None))
    return found


def time_first(values: Any) -> Any:
    """A record whose dates are along another dimension, with that one first."""
    axes = axes_of(values)
    dated = [i for i, x in enumerate(axes) if are_dates(x.labels) or x.name == "time"]
    if not dated or dated[0] == 0:
        return values
    return values.transpose(axes[dated[0]].name, ...) if is_xarray(values) else values.T


def _check_points(labels: Any, points: Any) -> None:
    """An operator from `StateLayout.at` keeps the labels of its points, and their order."""
    if hasattr(points, "isin") and positions(labels, points, "the points", "value") is not None:
        raise ValueError(
            "value and the operator's points have their labels in different orders; reindex one "
            "like the other, as in stations.loc[values.columns]"
        )
