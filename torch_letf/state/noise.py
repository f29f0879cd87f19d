"""The noise that a wrapped model adds: how large it is, for a call or for an interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, fits
from torch_letf.core.linalg import positive_root
from torch_letf.core.options import NON_NEGATIVE
from torch_letf.core.precision import cast_like
from torch_letf.core.spans import Span, between, is_uneven
from torch_letf.core.warnings import warn
from torch_letf.state.aligning import aligned
from torch_letf.state.fields import Field


def as_deviation(given: ArrayLike, field: Field) -> Tensor:
    """A field's checked noise. Dimensions before the field's own are the batch's."""
    deviation, own = aligned(field, given, "noise", whole=False), len(field.free_shape)
    if not fits(deviation.shape[max(0, deviation.ndim - own) :], field.free_shape):
        raise ValueError(
            f"the noise of {field.name!r} has shape {tuple(deviation.shape)}; pass a number, or "
            f"an array that broadcasts to (..., *{field.free_shape})"
        )
    NON_NEGATIVE.check(_by_component(deviation, field), f"the noise of {field.name!r}")
    return deviation


def noise_of(field: Field, deviation: Tensor, share: Any, part: Tensor) -> Tensor:
    """Draws like the field's ``part`` of the states, with ``share`` times the variance."""
    size = _for_members(_by_component(cast_like(deviation, part), field), part, "the noise")
    if isinstance(share, Tensor):
        root = cast_like(positive_root(share), part)  # Zero in padding, which is NaN.
        return size * _for_members(root[..., None], part, "t0") * torch.randn_like(part)
    return size * share**0.5 * torch.randn_like(part)


def share_of(per: Span, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """The interval of a call of the model, in units of ``per``."""
    named = [keywords[name] for name in ("t0", "t1") if name in keywords]
    # Beside a named t1, t0 is the last of the other arguments.
    times = [*arguments, *named][-2:] if named else arguments[:2]
    if len(times) < 2:
        raise TypeError(
            "noise per unit of time needs the interval; give the run times=, so that it calls "
            "model(z, t0, t1)"
        )
    length, dated = between(*times)
    if dated != per.dated:
        raise TypeError(
            'the times are dates but per is a number; pass a time span, as in per="1D"'
            if dated
            else "the times are numbers but per is a time span; pass a number, in their unit"
        )
    if not isinstance(length, Tensor) and length < 0:
        raise ValueError(f"the interval runs backwards, from {times[0]} to {times[1]}; swap them")
    return length / per.length


class Intervals:
    """Notices noise for each call on intervals of different lengths.

    A model's first two further arguments are surely times if each call starts where the last ended.
    """

    def __init__(self) -> None:
        self._end: Any = None
        self._lengths: list[float] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Intervals, ()

    def watch(self, start: Any, end: Any) -> None:
        start, end = (x.detach().cpu() if isinstance(x, Tensor) else x for x in (start, end))
        try:
            lengths = torch.as_tensor(between(start, end).length, device="cpu")
            gap = 1 if self._end is None else between(self._end, start).length
        except (TypeError, ValueError, RuntimeError):  # They are something else.
            self._end = None
            return
        follows = not torch.as_tensor(gap, device="cpu").nan_to_num().any()
        known = [*self._lengths * follows, *lengths[lengths > 0].tolist()]
        self._end, self._lengths = end, [min(known), max(known)] if known else []
        if follows and known and is_uneven(*self._lengths):
            warn(
                "the model's noise is the same for each call, but its intervals differ in length; "
                'say how long the noise is for, as in wrap(..., per="1D") or per=1.0'
            )


def _by_component(deviation: Tensor, field: Field) -> Tensor:
    batch = deviation.shape[: max(0, deviation.ndim - len(field.free_shape))]
    flat = deviation.expand((*batch, *field.free_shape)).reshape(*batch, -1)
    return flat if field.kept is None else flat[..., field.kept.to(flat.device)]


def _for_members(rows: Tensor, part: Tensor, name: str) -> Tensor:
    """``(..., n)`` for a batch, lined up with ``(..., M, n)``, or with a truth ``(..., n)``."""
    lined_up = rows.unsqueeze(-2) if rows.ndim < part.ndim else rows
    if not fits(lined_up.shape, part.shape):
        raise ValueError(
            f"{name} has batch shape {tuple(rows.shape[:-1])}, which does not broadcast to the "
            f"ensemble's, {tuple(part.shape[:-2])}; expand the ensemble so that each entry has "
            "its own"
        )
    return lined_up
