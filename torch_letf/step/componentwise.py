"""The Kalman update of many components whose tapers come from their correlations.

It gives what `kalman_change` gives, by `solvers.lanczos`, which has no derivative.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, magnitude
from torch_letf.core.memory import chunk_size
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.localization.sites import Chunk, SiteLayout
from torch_letf.solvers import lanczos
from torch_letf.solvers.whitened import Variant, kalman_change

_FEWEST = 128  # Components. Fewer are solved as fast one by one.
_TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-9}
_WEIGHTS = 2**17  # Of a chunk, so that they stay in the cache through all steps.


def takes(layout: SiteLayout, observed: Tensor, times: int, variant: Variant) -> bool:
    """Whether `update` can do such sites. ``times`` counts the present and the past."""
    if traced() or times > 1 or variant.certainty is not None:
        return False
    return layout.blocks[0].size >= _FEWEST and observed.numel() > 0


def update(
    values: Tensor, layout: SiteLayout, tables: Sequence[Tensor], strength: Tensor, variant: Variant
) -> tuple[Tensor, None, None]:
    """As the kernel's `update`: it overwrites ``values`` ``(batch, Nz, 1, M)``."""
    (block,), (batch, size, count) = layout.blocks, tables[0].shape
    problems = max(_FEWEST, _WEIGHTS // max(size, 2 * count))
    entries, rows = max(1, problems // block.size), min(problems, block.size)
    for first in range(0, batch, entries):
        these = slice(first, min(batch, first + entries))
        shared = [None if x is None else to_float64(x[these]) for x in (*tables, variant.noise)]
        for start in range(0, block.size, rows):
            sites = slice(start, min(block.size, start + rows))
            taper = block.weigh(Chunk(block, these.start, these.stop, sites.start, sites.stop))
            own, tol = values[these, sites, 0], _TOLERANCES[values.dtype]
            weights = to_float64(taper * strength[these, sites, None])
            own += cast_like(_change(to_float64(anomalies_of(own, 2)), weights, tol, *shared), own)  # type: ignore[arg-type]
    return values, None, None


def _change(
    x: Tensor, weights: Tensor, tol: float, y: Tensor, e: Tensor, noise: Tensor | None
) -> Tensor:
    """Of anomalies ``(batch, n, M)``, whose ``weights`` ``(batch, n, k)`` include the strength."""
    unit = magnitude(x, 2)
    x = x / unit
    inverse, root, converged = lanczos.solve(y, weights, x, tol, noise is None)
    seen = inverse @ y.mT
    if noise is None:
        change = (seen * weights) @ e + (root - x)
    else:
        change = (seen * weights) @ (e - y) + (seen * (weights / (x.shape[2] - 1)).sqrt()) @ noise
    left = (~converged).nonzero()
    for part in left.split(chunk_size(len(left), 4 * y[0].numel(), y)) if len(left) else ():
        entry, site = part.unbind(1)
        own = None if noise is None else noise[entry]
        change[entry, site] = _directly(
            x[entry, site], weights[entry, site], y[entry], e[entry], own
        )
    return (change * unit).where(weights.any(2, keepdim=True), 0.0)


def _directly(x: Tensor, weights: Tensor, y: Tensor, e: Tensor, noise: Tensor | None) -> Tensor:
    """The components that are too stiff, each as a problem of its own."""
    strength = x.new_full((len(x), 1, 1), 1 / (x.shape[1] - 1))
    root = (weights.unsqueeze(2) / strength).sqrt()
    return kalman_change(y * root, e * root, strength, Variant(noise), x[:, None])[0][:, 0]
