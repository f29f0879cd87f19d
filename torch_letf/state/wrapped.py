"""A model on flat states, from a function on fields."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike
from torch_letf.core.labels import is_pandas, plain_name
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like
from torch_letf.core.spans import Span
from torch_letf.core.warnings import warn
from torch_letf.simulators.per_member import called, times_by_row
from torch_letf.state.aligning import aligned
from torch_letf.state.fields import Field, checked_state, given_to
from torch_letf.state.noise import Intervals, as_deviation, noise_of, share_of


class Wrapped(nn.Module):
    """What `StateLayout.wrap` returns. A module's parameters are this one's too."""

    def __init__(
        self,
        function: Callable[..., Any],
        fields: Sequence[Field],
        single: bool,
        merge: bool,
        noise: Mapping[str, ArrayLike],
        per: Span | None,
    ) -> None:
        super().__init__()
        self.wrapped_function, self._fields = function, {field.name: field for field in fields}
        self._single, self._merge, self._per, self._intervals = single, merge, per, Intervals()
        self._keep({name: as_deviation(x, self._fields[name]) for name, x in noise.items()})

    def _keep(self, deviations: Mapping[str, Tensor]) -> None:
        """Parameters are read from ``noise`` at each call, since torch may have replaced them."""
        self._learned = [name for name, x in deviations.items() if isinstance(x, nn.Parameter)]
        self._noise = {name: x for name, x in deviations.items() if name not in self._learned}
        if not hasattr(self, "noise"):
            self.noise = nn.ParameterList(deviations[name] for name in self._learned)

    def forward(self, z: ArrayLike, *arguments: Any, **keywords: Any) -> Tensor:
        states = checked_state(z, list(self._fields.values())[-1].stop)
        share = self._share(arguments, keywords)
        given, leading = given_to(list(self._fields.values()), states, self._single, self._merge)
        arguments = _with_times_by_row(arguments, states) if self._merge else arguments
        found = called(
            self.wrapped_function, self._on_grids, states.shape, given, *arguments, **keywords
        )
        deviations, parts = self._noise | dict(zip(self._learned, self.noise, strict=True)), []
        for name, field in self._fields.items():
            part = _part(field, states, found, leading)
            noisy = name in deviations
            parts.append(part + noise_of(field, deviations[name], share, part) if noisy else part)
        return torch.cat(parts, -1)

    def _on_grids(self, found: Any) -> dict[str, Tensor]:
        """The function's result as fields, of which labelled ones are put on their grids."""
        if self._single and not isinstance(found, Mapping):
            found = {next(iter(self._fields)): found}
        found = dict(found.items()) if is_pandas(found) else found
        if not isinstance(found, Mapping) or not all(name in self._fields for name in found):
            what = list(found) if isinstance(found, Mapping) else f"a {type(found).__name__}"
            raise TypeError(f"the function returned {what}; return a dict of {list(self._fields)}")
        return {name: aligned(self._fields[name], found[name], f"field {name!r}") for name in found}

    def _share(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
        """What the variances of the noise are multiplied by in this call."""
        if self._per is not None:
            return share_of(self._per, arguments, keywords)
        if not traced():
            self.watch_times(*arguments[:2])
        return 1.0

    def watch_inputs(self, columns: Mapping[str, Sequence[str]]) -> None:
        """Warn of inputs whose labels are a coordinate's in another order. They arrive without."""
        own = {
            name: list(map(plain_name, cells))
            for field in self._fields.values()
            for name, (dims, cells, *_) in field.coordinates.items()
            if len(dims) == 1 and len(cells) in map(len, columns.values())
        }
        for (what, labels), (name, order) in product(columns.items(), own.items()):
            if list(labels) != order and sorted(labels) == sorted(order):
                warn(
                    f"{what} has its labels in another order than {name}, {order!r:.60}, and "
                    "reaches the model without them; reindex it"
                )

    def watch_times(self, *span: Any) -> None:
        """Warn of noise for each call on uneven intervals. A compiled run must call it itself."""
        if self._per is None and (self._noise or self._learned) and len(span) == 2:
            self._intervals.watch(*span)


def _with_times_by_row(arguments: tuple[Any, ...], states: Tensor) -> tuple[Any, ...]:
    """Each entry's own t0 and t1, repeated for its members as the merged fields have them."""
    shapes = {x.shape if isinstance(x, Tensor) and x.ndim else None for x in arguments[:2]}
    if len(arguments) < 2 or shapes not in ({states.shape[:-2]}, {states.shape[:-1]}):
        return arguments
    return times_by_row(arguments, states)


def _part(
    field: Field, states: Tensor, found: Mapping[str, Tensor], leading: Sequence[int]
) -> Tensor:
    """The field's components after the call."""
    if field.name not in found:
        return states[..., field.start : field.stop]
    values = cast_like(found[field.name], states)
    if values.shape != (wanted := (*leading, *field.shape)):
        raise ValueError(
            f"the function returned field {field.name!r} with shape "
            f"{tuple(values.shape)}; return the shape that it was given, {wanted}"
        )
    values = values.reshape((*states.shape[:-1], *field.shape))
    field.check_aside(values, 0.0)
    return field.flat(values, strict=False)
