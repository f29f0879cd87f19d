"""An operator on flat states, from a function on fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor, readable
from torch_letf.core.labels import (
    Read,
    along,
    axes_of,
    column_names,
    first_labels,
    is_numbering,
    is_pandas,
    plain_name,
)
from torch_letf.simulators.per_member import called
from torch_letf.simulators.results import unchanged
from torch_letf.state.fields import Field, checked_state, given_to


class Measuring(nn.Module):
    """What `StateLayout.operator` returns. A module's parameters are this one's too.

    Attributes:
        locations: Of the values, if they came without names: ``(Ny,)`` or ``(Ny, d)``.
        points: The labels along named locations, if they have any.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        fields: Sequence[Field],
        single: bool,
        merge: bool,
        locations: Any,
    ) -> None:
        super().__init__()
        self.wrapped_function, self._fields = function, fields
        self._single, self._merge = single, merge
        self._named, self.points = _by_name(locations, fields)
        self.locations = None if self._named else locations

    def forward(self, z: ArrayLike, read: Read = unchanged) -> Tensor:
        states = checked_state(z, self._fields[-1].stop)
        given, leading = given_to(self._fields, states, self._single, self._merge)
        result = called(self.wrapped_function, read, states.shape, given)
        found = as_tensor(result, "the function's result")
        if found.shape == leading:
            found = found.unsqueeze(-1)
        if found.shape[:-1] != leading:
            raise ValueError(
                f"the function returned shape {tuple(found.shape)} for fields with the leading "
                f"shape {leading}; return the predicted values as (*{leading}, Ny)"
            )
        return found.reshape(*states.shape[:-1], found.shape[-1])

    def call_and_read(self, read: Read, states: Tensor) -> Tensor:
        def in_place(result: Any) -> Any:
            if (found := read(result)) is not result:
                raise ValueError(
                    "the function's result has its labels in another order than value, and "
                    "locations has none to follow it by; label the locations, or reindex the value"
                )
            return found

        unlabelled = self.points is None and not axes_of(self.locations)
        located = self._named or self.locations is not None
        return self(states, in_place if located and unlabelled else read)

    def locations_in(self, axes: Sequence[Sequence[str]] | None) -> np.ndarray | None:
        """``(Ny, d)`` along axes that go by these names, and NaN along any not given."""
        if not self._named:
            return None
        nowhere = np.full_like(next(iter(self._named.values())), np.nan)
        columns = []
        for axis in axes or [[name] for name in self._named]:
            given = [self._named[name] for name in map(plain_name, axis) if name in self._named]
            if axes and not given:
                self._check_unused(axis, axes)
            columns.append(given[0] if given else nowhere)
        return np.stack(columns, 1)

    def _check_unused(self, missing: Sequence[str], axes: Sequence[Sequence[str]]) -> None:
        """Refuse a coordinate that is no axis, if an axis that was left out runs along with it."""
        unused = self._named.keys() - {plain_name(name) for axis in axes for name in axis}
        for field in self._fields:
            own = field.coordinates.get(field.named(missing) or "", [()])[0]
            for name, (dims, _, _) in field.coordinates.items():
                if plain_name(name) in unused and set(dims) & set(own):
                    raise ValueError(
                        f"locations gives {name!r}, but the localization goes by {missing[0]!r}; "
                        "give that too"
                    )

    def arrangements(self) -> set[int]:
        return {field.arrangement for field in self._fields}

    def orders(self) -> list[list[str]]:
        return [list(self._named)]


def _by_name(locations: Any, fields: Sequence[Field]) -> tuple[dict[str, np.ndarray], Any]:
    """Locations that came as a dict or a table, by their plain names, and their rows' labels."""
    table = is_pandas(locations) and not all(map(str.isdigit, column_names(locations)))
    if not (table or isinstance(locations, Mapping)):
        return {}, None
    known = {plain_name(name): name for field in fields for name in field.coordinates}
    for name in (name for name in locations if plain_name(name) not in known):
        raise ValueError(f"locations names {name!r}, which no field has; use {[*known.values()]}")
    rows = first_labels(*[(locations[name], 0) for name in locations])
    columns = [along(locations[name], 0, rows, name, "the first location") for name in locations]
    columns = [as_tensor(x, "locations").detach().cpu().double() for x in columns]
    try:
        columns = [x.flatten() for x in torch.broadcast_tensors(*columns)]
    except RuntimeError:
        raise ValueError("locations has columns of different lengths; give one a value") from None
    named = {plain_name(n): readable(x).copy() for n, x in zip(locations, columns, strict=True)}
    return named, None if rows is None or is_numbering(rows) else rows
