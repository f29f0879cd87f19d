"""A model on flat states, from a function on fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor, fits
from torch_letf.core.options import NON_NEGATIVE
from torch_letf.core.precision import restored
from torch_letf.state.fields import Field


class Wrapped(nn.Module):
    """What `StateLayout.wrap` returns. A module's parameters are this one's too."""

    def __init__(
        self,
        function: Callable[..., Any],
        fields: Sequence[Field],
        single: bool,
        merge: bool,
        noise: Mapping[str, ArrayLike],
    ) -> None:
        super().__init__()
        self.wrapped_function, self._fields = function, {field.name: field for field in fields}
        self._single, self._merge, self._noise = single, merge, {}
        for name, given in noise.items():
            deviation, field = as_tensor(given, "noise"), self._fields[name]
            NON_NEGATIVE.check(deviation, f"the noise of {name!r}")
            if not fits(deviation.shape, field.free_shape):
                raise ValueError(
                    f"the noise of {name!r} has shape {tuple(deviation.shape)}; pass a number, or "
                    f"an array that broadcasts to {field.free_shape}"
                )
            self._noise[name] = deviation
        self.noise = nn.ParameterList(
            x for x in self._noise.values() if isinstance(x, nn.Parameter)
        )

    def forward(self, z: ArrayLike, *arguments: Any, **keywords: Any) -> Tensor:
        states = checked_state(z, list(self._fields.values())[-1].stop)
        flat = states.reshape(-1, states.shape[-1]) if self._merge else states
        given = {name: field.values(flat, 0.0).clone() for name, field in self._fields.items()}
        first = next(iter(given))
        found = self.wrapped_function(
            given[first] if self._single else given, *arguments, **keywords
        )
        if self._single and not isinstance(found, Mapping):
            found = {first: found}
        if not isinstance(found, Mapping) or not all(name in self._fields for name in found):
            what = list(found) if isinstance(found, Mapping) else f"a {type(found).__name__}"
            raise TypeError(f"the function returned {what}; return a dict of {list(self._fields)}")
        parts = [self._part(field, flat, found) for field in self._fields.values()]
        return torch.cat(parts, -1).view(states.shape)

    def _part(self, field: Field, flat: Tensor, found: Mapping[str, Any]) -> Tensor:
        part = flat[..., field.start : field.stop]
        if field.name in found:
            values = restored(as_tensor(found[field.name], f"field {field.name!r}"), flat)
            if values.shape != (wanted := (*flat.shape[:-1], *field.shape)):
                raise ValueError(
                    f"the function returned field {field.name!r} with shape "
                    f"{tuple(values.shape)}; return the shape that it was given, {wanted}"
                )
            part = field.flat(values, strict=False)
        if field.name not in self._noise:
            return part
        deviation = restored(self._noise[field.name], flat).expand(field.free_shape).flatten()
        deviation = deviation if field.kept is None else deviation[field.kept.to(flat.device)]
        return part + deviation * torch.randn_like(part)


def checked_state(z: ArrayLike, size: int) -> Tensor:
    states = as_tensor(z, "z")
    if states.shape[-1:] != (size,):
        raise ValueError(
            f"the state has shape {tuple(states.shape)} but the layout has {size} components; "
            "pass layout.flatten(fields)"
        )
    return states
