"""Scores of an estimate or an ensemble against the truth.

If both are pandas or xarray objects, the truth is lined up with the other by its labels. Their
units and scalar coordinates must agree. A score that is not finite has a gradient of zero, so a
loss can leave it out.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_members, as_tensor, at_least_float32, fits
from torch_letf.core.batch import checked_generator
from torch_letf.core.labels import axes_of, is_xarray, lined_up
from torch_letf.core.linalg import length_of
from torch_letf.core.memory import check_matrices, chunk_size
from torch_letf.core.modes import needs_grad
from torch_letf.core.units import check_units
from torch_letf.core.warnings import warn

__all__ = ["coverage", "crps", "energy_score", "rank_histogram", "rmse"]

_MEMBERS = re.compile("member|reali[sz]ation|^(ens|ensemble|number)$", re.IGNORECASE)


def rmse(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """The root mean square error over the last dimension.

    Args:
        estimate: ``(..., Nz)``.
        truth: ``(..., Nz)``. Either one may be broadcast to the other.

    Returns:
        ``(...)``.
    """
    _check_labels(truth, estimate, "estimate")
    truth = lined_up(truth, axes_of(estimate), "truth", "estimate")
    estimate = at_least_float32(as_tensor(estimate, "estimate"))
    error = _detach_non_finite(estimate - _as_truth(truth, estimate, "estimate"), (-1,))
    return length_of(error, -1)[..., 0] / error.shape[-1] ** 0.5


def crps(ensemble: ArrayLike, truth: ArrayLike, fair: bool = False) -> Tensor:
    """The continuous ranked probability score of the members' empirical distribution.

    It is mean |zᵢ − y| − Σ |zᵢ − zⱼ| / (2 M²), found by sorting.

    Args:
        ensemble: ``(..., M, Nz)``. A DataArray's members may lie along any dimension that is
            named for them, or along the only one that the truth lacks.
        truth: ``(..., Nz)``. Either batch may be broadcast to the other.
        fair: Whether to put M (M − 1) for M². That scores the distribution that the members were
            drawn from, and is the form to train on: the plain one rewards too little spread.

    Returns:
        ``(..., Nz)``.
    """
    errors = _detach_non_finite(_errors(ensemble, truth), (-1,))
    members = errors.shape[-1]
    odd = torch.arange(1 - members, members, 2, device=errors.device)
    return errors.abs().mean(-1) - (errors.sort().values * odd).sum(-1) / _pairs(members, fair)


def energy_score(ensemble: ArrayLike, truth: ArrayLike, fair: bool = False) -> Tensor:
    """`crps` for the whole state, with Euclidean distances, so that correlations count too.

    It takes the arguments of `crps`. Give the components a common unit first.

    Returns:
        ``(...)``.
    """
    errors = _detach_non_finite(_errors(ensemble, truth).mT, (-2, -1))
    members = errors.shape[-2]
    check_matrices(members, errors, kept=errors.shape[:-2].numel())
    apart = _Distances.apply(errors)
    off = length_of(errors, -1)[..., 0]
    return off.mean(-1) - apart.sum((-2, -1)) / (2 * _pairs(members, fair))


def coverage(ensemble: ArrayLike, truth: ArrayLike, level: float = 0.9) -> Tensor:
    """Whether the truth is in the members' central interval, its ends included.

    The k-th smallest member is the quantile k / (M + 1), as in NumPy's ``method="weibull"``. So if
    the truth is drawn like a member, the mean of the result is close to ``level`` at any M that
    reaches that far. For 0.9 it takes 19 members, and fewer cause a warning.

    Args:
        ensemble: ``(..., M, Nz)``.
        truth: ``(..., Nz)``. Either batch may be broadcast to the other.
        level: The interval's probability.

    Returns:
        ``(..., Nz)``: 1 inside, 0 outside, and NaN where the truth or a member is NaN.
    """
    if not 0 < level < 1:
        raise ValueError(f"level is {level!r}; pass a probability between 0 and 1, such as 0.9")
    errors = _errors(ensemble, truth, ties=True).detach().sort().values
    largest = torch.finfo(errors.dtype).max / 2  # So that an infinite member can be interpolated.
    errors = errors.clamp(-largest, largest)
    members = errors.shape[-1]
    left_out = (members + 1) * (1 - level) / 2 - 1  # So many members lie beyond each end.
    if left_out < -1e-9:
        warn(
            f"coverage is too low with {members} members, whose whole range holds the truth with "
            f"a probability of only {(members - 1) / (members + 1):.2f}; lower the level, or use "
            f"{math.ceil((1 + level) / (1 - level) - 1e-9)} members"
        )
    whole, part = divmod(round(max(left_out, 0), 9), 1)
    outer, inner = int(whole), min(int(whole) + 1, members - 1)
    low = errors[..., outer].lerp(errors[..., inner], part)
    high = errors[..., -1 - outer].lerp(errors[..., -1 - inner], part)
    inside = ((low <= 0) & (high >= 0)).to(errors.dtype)
    return inside.masked_fill(errors.isnan().any(-1), torch.nan)


def rank_histogram(
    ensemble: ArrayLike, truth: ArrayLike, *, generator: torch.Generator | None = None
) -> Tensor:
    """How often 0, 1, ..., M members lie below the truth. It is flat if the spread is right.

    A case in which members equal the truth, as they do for no rain, is shared evenly among the
    ranks that it could have. Cases with a NaN are left out.

    Args:
        ensemble: ``(..., M, Nz)``.
        truth: ``(..., Nz)``. Either batch may be broadcast to the other.
        generator: If there are ties, one random number rounds their shares to whole counts, so
            that a sum of many small histograms is even too.

    Returns:
        Counts over all entries and components, ``(M + 1,)``.
    """
    errors, generator = _errors(ensemble, truth, ties=True), checked_generator(generator)
    known, ranks = ~errors.isnan().any(-1), errors.shape[-1] + 1
    below, tied = (mask.sum(-1)[known].cpu() for mask in (errors < 0, errors == 0))
    if not tied.any():
        return below.bincount(minlength=ranks).to(errors.device)
    share = 1 / (tied + 1).double()
    begin, end = (x.bincount(share, ranks + 1)[:ranks] for x in (below, below + tied + 1))
    so_far = (begin - end).cumsum(0).cumsum(0)
    chance = torch.rand((), generator=generator, device=generator.device if generator else "cpu")
    rounded = (so_far + chance.clamp(1e-3, 1 - 1e-3).item()).long()
    return rounded.diff(prepend=rounded.new_zeros(1)).to(errors.device)


class _Distances(torch.autograd.Function):
    """Between the rows of ``(..., M, Nz)``.

    Both passes take differences, as a matrix product would lose members that lie close together.
    The backward pass of ``cdist`` holds all of them at once on CUDA, and this one a few rows'.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        return torch.cdist(rows, rows, compute_mode="donot_use_mm_for_euclid_dist")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        rows, apart = ctx.saved_tensors
        weights = (grad + grad.mT) / apart.where(apart > 0, torch.inf)
        size = chunk_size(rows.shape[-2], rows.numel(), rows)
        parts = [
            ((some.unsqueeze(-2) - rows.unsqueeze(-3)) * weight.unsqueeze(-1)).sum(-2)
            for some, weight in zip(rows.split(size, -2), weights.split(size, -2), strict=True)
        ]
        return torch.cat(parts, -2)


def _detach_non_finite(errors: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Cut off the cases with a NaN or inf, whose gradient is NaN even if a loss leaves them out."""
    if not needs_grad(errors):
        return errors
    return errors.where(errors.isfinite().all(dims, keepdim=True), errors.detach())


def _pairs(members: int, fair: bool) -> int:
    if not isinstance(fair, bool):
        raise TypeError(f"fair is {fair!r:.60}; pass True or False")
    if fair and members < 2:
        raise ValueError("a fair score needs two members or more; pass more, or fair=False")
    return members * (members - fair)


def _errors(ensemble: ArrayLike, truth: ArrayLike, ties: bool = False) -> Tensor:
    """Members minus truth, ``(..., Nz, M)``. For ``ties``, to a float32 truth's precision."""
    _check_labels(truth, ensemble, "ensemble")
    ensemble = _members_second_last(ensemble, truth)
    axes, members = axes_of(ensemble), at_least_float32(as_members(ensemble))
    truth = lined_up(truth, [*axes[:-2], *axes[-1:]], "truth", "ensemble")
    if ties and (truth := as_tensor(truth, "truth")).dtype == torch.float32:
        members = members.float()
    if members.shape[-2] == 0:
        raise ValueError(f"ensemble has shape {tuple(members.shape)}; pass (..., M, Nz)")
    return members.mT - _as_truth(truth, members[..., 0, :], "one member")[..., None]


def _members_second_last(ensemble: ArrayLike, truth: ArrayLike) -> ArrayLike:
    """A DataArray's members lie along the dimension that is named so, or that the truth lacks."""
    if not is_xarray(ensemble) or isinstance(ensemble, Mapping) or ensemble.ndim < 2:
        return ensemble
    free = [dim for dim in ensemble.dims if not (is_xarray(truth) and dim in truth.dims)]
    found = [dim for dim in free if _MEMBERS.search(str(dim))] or free
    if not found or ensemble.dims[-2] in found:
        return ensemble
    if len(found) > 1:
        raise ValueError(f"ensemble's members may lie along any of {found}; call theirs 'member'")
    others = [dim for dim in ensemble.dims if dim not in found]
    return ensemble.transpose(*others[:-1], *found, others[-1])


def _check_labels(truth: ArrayLike, other: ArrayLike, name: str) -> None:
    """Refuse a truth in other units, or one that was cut out at another time or place."""
    if not (is_xarray(truth) and is_xarray(other)):
        return
    check_units("truth", truth.attrs, other.attrs, name)
    shared = truth.coords.keys() & other.coords.keys()
    if "valid_time" in shared:  # Then these two only say when a forecast began.
        shared -= {"time", "step"}
    for key in shared:
        a, b = truth[key].variable, other[key].variable
        check_units(f"truth's coordinate {key!r}", a.attrs, b.attrs, name)
        if a.ndim or b.ndim or a.equals(b) or _MEMBERS.search(str(key)):
            continue
        if not (a.dtype.kind == b.dtype.kind == "f" and a.astype("f4").equals(b.astype("f4"))):
            raise ValueError(
                f"truth is at {key} = {a.values} but {name} at {b.values}; select the same in "
                f"both, or pass truth.drop_vars({key!r}) if that is meant"
            )


def _as_truth(truth: ArrayLike, like: Tensor, other: str) -> Tensor:
    truth = as_tensor(truth, "truth")
    # Never both ways at once, which would compare every estimate with every truth.
    nested = fits(truth.shape, like.shape) or fits(like.shape, truth.shape)
    if like.ndim == 0 or truth.shape[-1:] != like.shape[-1:] or not nested:
        raise ValueError(
            f"truth has shape {tuple(truth.shape)} but {other} has {tuple(like.shape)}; give both "
            "the shape (..., Nz), with ones in the leading dimensions of the one that is shared"
        )
    return truth.to(like)
