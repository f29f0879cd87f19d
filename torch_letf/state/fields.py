"""One field of a state: its shape, its labels, the cells that are kept, and its constraint."""

import copy
import functools
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint

from torch_letf.core import saving
from torch_letf.core.arrays import ArrayLike, as_tensor, readable
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like

Coordinates: TypeAlias = Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]
"""For each name, its dimensions, values and attributes."""


@dataclass(frozen=True, eq=False)
class Field:
    """A field, which takes the components from ``start`` up to ``stop`` of the flat state.

    Attributes:
        kept: The numbers of the cells that are in the state. None is all.
        free_shape: That of the unconstrained values. A simplex has one fewer.
        aside: The numbers of the cells that only some members have, and their values ``(M, n)``.
        bounds: For the coordinates that have them, the ends of each cell, ``(n, 2)``.
        scalars: The values of its coordinates that have no dimension.
        numbered: The dimensions that came with no coordinate, and so have their indices.
        plain: Whether it came as an array with no names.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Coordinates
    attrs: Mapping[str, Any]
    kept: Tensor | None
    constraint: Constraint | None
    transform: Transform | None
    free_shape: tuple[int, ...]
    start: int
    stop: int
    aside: tuple[Tensor, Tensor] | None = None
    bounds: Mapping[str, np.ndarray] | None = None
    scalars: Mapping[str, Any] | None = None
    numbered: tuple[str, ...] = ()
    plain: bool = False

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
        if (moved := self._with_limits_beside(z)) is not self:
            return moved.values(z, fill)
        # Beyond this an exponential would round to zero, which may not be a valid value.
        real = self.transform(self.shaped(z, 0.0).clamp_min(math.log(torch.finfo(z.dtype).tiny)))
        return real if self.kept is None else real.where(self.mask(z.device), fill)

    def flat(self, values: Tensor, *, strict: bool) -> Tensor:
        """The inverse of `values`. Unless ``strict``, a value on a limit is moved just inside."""
        leading = values.shape[: values.ndim - len(self.shape)]
        if values.shape[len(leading) :] != self.shape:
            raise ValueError(
                f"field {self.name!r} has shape {tuple(values.shape)}; pass (..., *{self.shape})"
            )
        if self.transform is not None:
            if (moved := self._with_limits_beside(values)) is not self:
                return moved.flat(values, strict=strict)
            if self.kept is not None:
                harmless = self.transform(values.new_zeros(self.shape))
                values = values.where(self.mask(values.device), harmless)
            self._check(values, strict)
            values = self.transform.inv(self._inside(values))
        values = values.reshape((*leading, math.prod(self.free_shape)))
        return values if self.kept is None else values[..., self.kept.to(values.device)]

    def members(self, z: Tensor, fill: float) -> Tensor:
        """`values` of an ensemble, with its incomplete cells if it has the layout's members."""
        values = self.values(z, fill)
        if self.aside is None or z.shape[-2:-1] != self.aside[1].shape[:1]:
            return values
        cells, own = self.aside[0].to(z.device), cast_like(self.aside[1], z)
        flat = values.reshape(*z.shape[:-1], -1)
        own = own.where(~own.isnan(), fill).expand(*z.shape[:-1], -1)
        return flat.index_copy(-1, cells, own).view(values.shape)

    def check_aside(self, values: Tensor, fill: float) -> None:
        """Refuse an ensemble that differs in the incomplete cells, which no state can carry."""
        if self.aside is None or traced():
            return
        flat = values.detach().reshape(*values.shape[: values.ndim - len(self.shape)], -1)
        if flat.shape[-2:-1] != self.aside[1].shape[:1]:
            return
        found, own = flat[..., self.aside[0].to(flat.device)], cast_like(self.aside[1], flat)
        absent = own.isnan() & (found.isnan() | (found == fill))
        failed = flat.isnan().all(-1, keepdim=True) & (fill == 0)  # In a model, which got zeros.
        if not (failed | absent | torch.isclose(found, own, 1e-6, 0)).all():
            raise ValueError(
                f"field {self.name!r} has changed in cells that only some members have, which are "
                "no part of the state; make a new layout for each forecast, or give the absent "
                "cells a number, such as a thickness of 0"
            )

    def cells(self, free: bool = False) -> np.ndarray:
        """The numbers of the cells that are in the state. If ``free``, one for each component."""
        if self.kept is not None:
            return readable(self.kept)
        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        return numbers[tuple(map(slice, self.free_shape if free else self.shape))].ravel()

    @functools.cached_property
    def arrangement(self) -> int:
        """A checksum of which cell lies where in the flat state."""
        labels = [self.coordinates[dim][1] for dim in self.dims]
        ranks = [np.argsort(x, kind="stable") for x in labels if x.dtype.kind in "iufMmU"]
        numbers = np.concatenate([[self.start, *self.shape], self.cells(), *ranks])
        return zlib.crc32(numbers.astype("<i8").tobytes())

    def named(self, names: Sequence[str]) -> str | None:
        """The first of an axis's names that is a coordinate of this field."""
        return next((name for name in names if name in self.coordinates), None)

    def places(self, axes: Sequence[Sequence[str]], cells: np.ndarray) -> np.ndarray:
        """The locations ``(cells, d)``, with NaN along the axes that the field lacks."""
        found = np.full((len(cells), len(axes)), np.nan)
        indices = np.unravel_index(cells, self.shape) if self.shape else ()
        for column, name in enumerate(map(self.named, axes)):
            if name is None:
                continue
            dims, values, _ = self.coordinates[name]
            if values.dtype.kind not in "biuf":
                raise TypeError(f"coordinate {name!r} holds {values.dtype}; distances need numbers")
            found[:, column] = values[tuple(indices[self.dims.index(dim)] for dim in dims)]
        return found

    def mask(self, device: torch.device) -> Tensor:
        assert self.kept is not None
        mask = torch.zeros(math.prod(self.shape), dtype=torch.bool, device=device)
        return mask.index_fill(0, self.kept.to(device), True).view(self.shape)

    def _with_limits_beside(self, z: Tensor) -> "Field":
        """With its constraint's tensors on the device of ``z``. It is itself if they are there."""
        if (moved := _move_limits(self.constraint, z)) is self.constraint:
            return self
        return replace(self, constraint=moved, transform=biject_to(moved))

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


def _move_limits(x: Any, like: Tensor) -> Any:
    """A constraint, or a part of one. Only what has a tensor on another device is copied."""
    if isinstance(x, Tensor):
        return x if x.device == like.device else cast_like(x, like)
    if isinstance(x, list):
        parts = [_move_limits(part, like) for part in x]
        return parts if any(new is not old for new, old in zip(parts, x, strict=True)) else x
    if isinstance(x, Constraint):
        own = list(vars(x).values())
        if (parts := _move_limits(own, like)) is not own:
            x = copy.copy(x)
            vars(x).update(zip(list(vars(x)), parts, strict=True))
    return x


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


@saving.encoded.register
def _encode_field(field: Field) -> tuple[str, Any]:
    parts = {name: getattr(field, name) for name in field.__dataclass_fields__}
    return "field", saving.encoded(parts | {"transform": None})


def _decode_field(stored: Any) -> Field:
    parts = saving.decoded(stored)
    parts["transform"] = transform_to_field(parts["constraint"], parts["name"])
    parts["kept"] = None if parts["kept"] is None else parts["kept"].cpu()
    return Field(**parts)


saving.DECODERS["field"] = _decode_field


def checked_state(z: ArrayLike, size: int) -> Tensor:
    states = as_tensor(z, "z")
    if states.shape[-1:] != (size,):
        raise ValueError(
            f"the state has shape {tuple(states.shape)} but the layout has {size} components; "
            "pass layout.flatten(fields)"
        )
    return states


def given_to(
    fields: Sequence[Field], states: Tensor, single: bool, merge: bool
) -> tuple[Any, tuple[int, ...]]:
    """What a user's function gets, which it may overwrite, and its leading shape."""
    leading = (math.prod(states.shape[:-1]),) if merge else tuple(states.shape[:-1])
    given = {f.name: f.members(states, 0.0).reshape((*leading, *f.shape)).clone() for f in fields}
    return given[fields[0].name] if single else given, leading
