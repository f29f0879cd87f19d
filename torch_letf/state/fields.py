"""One field of a state: its shape, its labels, the cells that are kept, and its constraint."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint

from torch_letf.core.modes import traced


@dataclass(frozen=True, eq=False)
class Field:
    """A field, which takes the components from ``start`` up to ``stop`` of the flat state.

    Attributes:
        coordinates: For each name, its dimensions, values and attributes.
        kept: The numbers of the cells that are in the state. None is all.
        free_shape: That of the unconstrained values. A simplex has one fewer.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]
    attrs: Mapping[str, Any]
    kept: Tensor | None
    constraint: Constraint | None
    transform: Transform | None
    free_shape: tuple[int, ...]
    start: int
    stop: int

    def shaped(self, z: Tensor, fill: float) -> Tensor:
        """The flat state's own numbers, ``(..., *free_shape)``, with ``fill`` in cells left out."""
        part = z[..., self.start : self.stop]
        if self.kept is not None:
            empty = part.new_full((*part.shape[:-1], math.prod(self.shape)), fill)
            part = empty.index_copy(-1, self.kept.to(z.device), part)
        return part.reshape((*part.shape[:-1], *self.free_shape))

    def values(self, z: Tensor, fill: float) -> Tensor:
        """The real values ``(..., *shape)``."""
        if self.transform is None:
            return self.shaped(z, fill)
        # Beyond this an exponential would round to zero, which may not be a valid value.
        real = self.transform(self.shaped(z, 0.0).clamp_min(math.log(torch.finfo(z.dtype).tiny)))
        return real if self.kept is None else real.where(self._mask(z.device), fill)

    def flat(self, values: Tensor, *, strict: bool) -> Tensor:
        """The inverse of `values`. Unless ``strict``, a value on a limit is moved just inside."""
        leading = values.shape[: values.ndim - len(self.shape)]
        if values.shape[len(leading) :] != self.shape:
            raise ValueError(
                f"field {self.name!r} has shape {tuple(values.shape)}; pass (..., *{self.shape})"
            )
        if self.transform is not None:
            if self.kept is not None:
                harmless = self.transform(values.new_zeros(self.shape))
                values = values.where(self._mask(values.device), harmless)
            self._check(values, strict)
            values = self.transform.inv(self._inside(values))
        values = values.reshape((*leading, math.prod(self.free_shape)))
        return values if self.kept is None else values[..., self.kept.to(values.device)]

    def along(self, name: str) -> np.ndarray | None:
        """A numeric coordinate at every cell, ``shape``. None if the field does not have it."""
        if name not in self.coordinates:
            return None
        dims, values, _ = self.coordinates[name]
        if values.dtype.kind not in "biuf":
            raise TypeError(f"coordinate {name!r} holds {values.dtype}; distances need numbers")
        order = sorted(range(len(dims)), key=lambda axis: self.dims.index(dims[axis]))
        sizes = [
            size if dim in dims else 1 for dim, size in zip(self.dims, self.shape, strict=True)
        ]
        return np.broadcast_to(values.transpose(order).reshape(sizes).astype(float), self.shape)

    def places(self, axes: tuple[tuple[str, ...], ...]) -> np.ndarray:
        """Every cell's location ``(cells, d)``: NaN unless the field has a name of each axis."""
        found = [[x for x in map(self.along, names) if x is not None] for names in axes]
        if not all(found):
            return np.full((math.prod(self.shape), len(axes)), np.nan)
        return np.stack([options[0].ravel() for options in found], 1)

    def _mask(self, device: torch.device) -> Tensor:
        assert self.kept is not None
        mask = torch.zeros(math.prod(self.shape), dtype=torch.bool, device=device)
        return mask.index_fill(0, self.kept.to(device), True).view(self.shape)

    def _limits(self) -> list[tuple[Any, int]]:
        ends = ("lower_bound", 1), ("upper_bound", -1)
        return [(getattr(self.constraint, n), s) for n, s in ends if hasattr(self.constraint, n)]

    def _inside(self, values: Tensor) -> Tensor:
        precision = torch.finfo(values.dtype)
        for limit, sign in self._limits():
            step = sign * (precision.tiny + precision.eps * values.detach().abs())
            values = values.where(values != limit, values.detach() + step)
        return values

    def _check(self, values: Tensor, strict: bool) -> None:
        if traced():
            return
        assert self.constraint is not None
        values = values.detach()
        valid, on_limit = self.constraint.check(values), torch.zeros_like(values, dtype=torch.bool)
        valid = valid[..., *(None,) * (values.ndim - valid.ndim)]
        for limit, _ in self._limits():
            on_limit = on_limit | (values == limit)
        sound = values.isfinite()  # The rest is a member that failed, which is the filter's matter.
        if self.free_shape != self.shape:
            on_limit, sound = values == 0, sound.all(-1, keepdim=True)
        wrong = (~valid | on_limit if strict else ~valid & ~on_limit) & sound
        if wrong.any():
            raise ValueError(
                f"field {self.name!r} has the value {values[wrong][0].item():g}, which is not "
                f"inside its constraint, {self.constraint}; keep it strictly inside, or use the "
                "filter's bounds for a field that can lie on a limit"
            )


def transform_to_field(constraint: object, name: str) -> Transform | None:
    """The map from unconstrained numbers to a field's values."""
    if constraint is None:
        return None
    try:
        return biject_to(constraint)
    except NotImplementedError:
        raise TypeError(
            f"the constraint of field {name!r} is {constraint!r:.60}; pass one of "
            "torch.distributions.constraints that is continuous, such as positive or interval(a, b)"
        ) from None
