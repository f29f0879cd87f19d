"""Finding the observations near each site, and packing them into blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor, readable
from torch_letf.core.memory import check_bytes, fits_memory
from torch_letf.core.precision import has_float64
from torch_letf.core.warnings import warn
from torch_letf.localization.sites import Block, SiteLayout

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each pair its site, its observation, and their distance, separations or taper."""

_SITES_A_QUERY = 2**14
_DISTANCES_A_CALL = 2**20
_BYTES_A_PAIR = 80  # At the peak, when they are sorted and packed.
_CPU = torch.device("cpu")


def check_pairs(count: int) -> None:
    """Refuse a search that finds so many pairs, if they cannot fit."""
    what = f"a localization with {count:,} or more pairs of a site and an observation in reach"
    check_bytes(count * _BYTES_A_PAIR, _CPU, what, "use a smaller radius, or check its unit")


def pairs_by_tree(
    sites: np.ndarray, observed: np.ndarray, reach: float, period: np.ndarray
) -> Iterator[Pairs]:
    """Pairs within a Euclidean ``reach``. A period of 0 is an axis that does not wrap."""
    from scipy.spatial import KDTree

    box = period if period.any() else None
    tree = KDTree(observed, boxsize=box)
    if not fits_memory(len(sites) * len(observed) * _BYTES_A_PAIR, _CPU):
        check_pairs(int(KDTree(sites, boxsize=box).count_neighbors(tree, reach)))
    for first in range(0, len(sites), _SITES_A_QUERY):
        some = KDTree(sites[first : first + _SITES_A_QUERY], boxsize=box)
        found = some.sparse_distance_matrix(tree, reach, output_type="ndarray")
        yield found["i"] + first, found["j"], found["v"]


def pairs_in_cylinders(
    points: Sequence[np.ndarray],
    heights: Sequence[np.ndarray],
    reach: float,
    rise: float,
    period: np.ndarray,
) -> Iterator[Pairs]:
    """Pairs of two sets of points within ``reach`` and ``rise``, and some more, with distances.

    The heights are stretched so that the two are equal, and a ball is put around that cylinder.
    """
    stretch = reach / rise if rise < np.inf else 0.0
    a, b = (np.column_stack([x, stretch * h]) for x, h in zip(points, heights, strict=True))
    for i, j, _ in pairs_by_tree(a, b, reach * 2**0.5 * (1 + 1e-9), np.append(period, 0)):
        squares = np.zeros(len(i))
        for axis, length in enumerate(period):
            gap = np.abs(a[:, axis][i] - b[:, axis][j])
            squares += (np.minimum(gap, length - gap) if length else gap) ** 2
        yield i, j, np.sqrt(squares)


def pairs_by_function(
    sites: np.ndarray,
    observed: np.ndarray,
    reach: float,
    distance: Callable[[Tensor, Tensor], Tensor],
) -> Iterator[Pairs]:
    """Pairs within ``reach`` by a user's distance, which is tried on all, a tile at a time."""
    step = max(1, _DISTANCES_A_CALL // len(observed))
    for first in range(0, len(sites), step):
        some = sites[first : first + step]
        result = call_on_its_device(distance, "distance", some, observed)
        if getattr(result, "requires_grad", False):
            warn("distance gets no gradient and is not evaluated again; learn a radius or a taper")
        found = to_numpy(result, "the result of distance")
        if found.shape != (len(some), len(observed)):
            raise ValueError(
                f"distance gave shape {found.shape} for {len(some)} sites and {len(observed)} "
                "observations; it must map (n, d) and (m, d) to (n, m)"
            )
        if not (found >= 0).all():
            raise ValueError(
                f"distance gave {found[~(found >= 0)][0]:g}; it must be zero or positive, so clamp "
                "the argument of any acos or sqrt in it"
            )
        site, observation = np.nonzero(found <= reach)
        yield site + first, observation, found[site, observation]


def call_on_its_device(function: Callable[..., Any], name: str, *arrays: np.ndarray) -> Any:
    """Call a user's function on the CPU, or on the accelerator if its own tensors are there."""
    try:
        return function(*[torch.tensor(x, device="cpu") for x in arrays])
    except RuntimeError as error:
        if "device" not in str(error):
            raise
        error.add_note(f"{name} was given CPU tensors; move its own to its arguments' device")
        device = torch.accelerator.current_accelerator() if hasattr(torch, "accelerator") else None
        if device is None:
            raise
        dtype = torch.float64 if has_float64(device.type) else torch.float32
        return function(*[torch.tensor(x, dtype=dtype, device=device) for x in arrays])


def to_numpy(value: object, name: str) -> np.ndarray:
    """A float64 copy on the CPU."""
    if getattr(value, "is_meta", False):
        raise ValueError(
            f"{name} is on the meta device, and no state dict holds its numbers; make it with "
            'device="cpu"'
        )
    return readable(as_tensor(value, name).detach().cpu().to(torch.float64, copy=True))


@torch.inference_mode(False)  # Its tensors may later take part in training.
def pack(
    site_of: np.ndarray,
    is_global: np.ndarray,
    pairs: Pairs,
    padding: float,
    dtype: torch.dtype,
    device: torch.device,
) -> SiteLayout:
    """The layout for these sites.

    Args:
        site_of: The site of each component.
        is_global: Whether each site sees every observation.
        pairs: Their third part goes into the blocks' ``taper``.
        padding: What fills a row of that up.
        dtype: Of the tensors.
        device: Of the tensors.
    """
    site, observation, taper = pairs
    order = np.argsort(site * (observation.max(initial=0) + 1) + observation)
    # One more pair at the end, of no weight, is the padding.
    observation = np.append(observation[order], 0)
    taper = np.concatenate([taper[order], np.full((1, *taper.shape[1:]), padding)])
    counts, sizes = np.bincount(site, minlength=len(is_global)), np.bincount(site_of)
    first_pair, first_component = np.cumsum(counts) - counts, np.cumsum(sizes) - sizes
    by_site = np.argsort(site_of, kind="stable")

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(dtype if array.dtype.kind == "f" else None).to(device)

    # Counts within a factor of two share a block, so padding at most doubles the work.
    bucket = np.where(is_global, 63, np.ceil(np.log2(np.maximum(counts, 1))).astype(np.int64))
    kinds = 64 * sizes + bucket
    blocks, all_sites, all_components = [], [], []
    for kind in np.unique(kinds):
        sites = np.flatnonzero(kinds == kind)
        components = by_site[first_component[sites, None] + np.arange(sizes[sites[0]])]
        window: tuple[Tensor, ...] = ()
        if not is_global[sites[0]]:
            slots = np.arange(max(1, counts[sites].max()))
            pair = np.where(slots < counts[sites, None], first_pair[sites, None] + slots, -1)
            window = tensor(observation[pair]), tensor(taper[None, pair])
        numbers = None if len(sites) == len(kinds) else tensor(sites[:, None])
        blocks.append(Block(len(sites), numbers, tensor(components), *window))
        all_sites.append(sites)
        all_components.append(components.ravel())

    def inverse(parts: list[np.ndarray]) -> Tensor | None:
        laid_out = np.concatenate(parts)
        return None if (np.diff(laid_out) > 0).all() else tensor(np.argsort(laid_out))

    covered = bool((is_global | (counts > 0)).all())
    return SiteLayout(blocks, tensor(site_of), inverse(all_sites), inverse(all_components), covered)
