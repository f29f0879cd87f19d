"""The Kalman update of all sites, by a kernel that gathers each site's neighbours itself."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, positive_root
from torch_letf.core.memory import chunk_size
from torch_letf.core.modes import compiling, needs_grad, traced
from torch_letf.core.tracing import Tensors, routine
from torch_letf.kernels.launch import call, launch, usable
from torch_letf.localization.sites import ONE_SITE, SiteLayout
from torch_letf.solvers.kalman import negative_log_likelihood
from torch_letf.solvers.whitened import PLAIN, Variant, kalman_change

# Beyond these a library's matrix products are as fast: the side of a site's Gram matrix, the
# numbers in its Y, and the rows that it moves, without and with autograd.
_SIDE, _NUMBERS, _ROWS, _RECORDED_ROWS = 64, 2**15, 256, 64
_LEARNED = "observed", "innovation", "strength", "certainty", "taper"  # Those with a gradient.


class Sites(NamedTuple):
    """One block's problems, as kalman.h describes them. An empty tensor is an absent one."""

    observed: Tensor
    innovation: Tensor
    noise: Tensor
    strength: Tensor
    certainty: Tensor
    components: Tensor
    neighbours: Tensor
    taper: Tensor


def takes(
    layout: SiteLayout, observed: Tensor, components: int, times: int, recorded: bool
) -> bool:
    """Whether the kernel can do every site. ``times`` counts the present and the past."""
    (values, members), most = observed.shape[1:], _RECORDED_ROWS if recorded else _ROWS
    for block in layout.blocks:
        if block.weigh is not None:
            return False
        width = values if block.neighbours is None else block.neighbours.shape[1]
        rows = times * (components if block.components is None else block.components.shape[1])
        if min(width, members) > _SIDE or width * members > _NUMBERS or rows > most:
            return False
    if recorded and (traced() or not usable("kalman_backward", observed)):
        return False
    # The compiler fuses the closed form for one value with the code around it.
    return values > (1 if compiling() else 0) and usable("kalman", observed)


def update(
    values: Tensor,
    layout: SiteLayout,
    tables: Tensors,
    strength: Tensor,
    variant: Variant,
    scored: bool = False,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """As `kalman_change`, with the moved ``values``. Without autograd it may overwrite them.

    Args:
        values: ``(batch, Nz, times, M)``.
        layout: The sites.
        tables: The standardised anomalies ``(batch, Ny, M)`` and innovations ``(batch, Ny, 1)``.
        strength: The likelihood's share over M − 1, ``(batch, sites)``. Zero gets no gradient.
        variant: For whole entries. Its rotation is left to the caller.
        scored: Whether the score is wanted. There must then be one site.
    """
    noise, _, certainty, largest = variant
    batch, squares, score = values.shape[0], [], None
    absent = strength.new_empty(batch, 0)

    def shared(table: Tensor | None) -> Tensor:
        return absent if table is None else table.expand(batch, -1, -1)

    for block in layout.blocks:
        own = strength if block.sites is None else strength[:, block.sites[:, 0]]
        places = [shared(x) for x in (block.components, block.neighbours, block.taper)]
        sites = Sites(tables[0], tables[1], shared(noise), own, shared(certainty), *places)
        if traced():
            values, squared = call(fused_kalman, _results, (values, *sites), largest)
        else:
            values, squared, score = _move(values, sites, largest, scored and certainty is None)
        squares.append([squared.flatten()])
    return values, None if certainty is None else layout.by_site(squares).sqrt(), score


def score_alone(tables: Tensors, strength: Tensor) -> Tensor | None:
    """The score of all values together, ``(batch, 1)``, or None where tensors are to find it."""
    recorded = needs_grad(*tables)
    if traced() or needs_grad(strength) or not takes(ONE_SITE, tables[0], 0, 1, recorded):
        return None
    nothing = tables[0].new_empty(tables[0].shape[0], 0, 1, tables[0].shape[2])
    return update(nothing, ONE_SITE, tables, strength, PLAIN, scored=True)[2]


def _results(values: Tensor, *sites: Tensor) -> Tensors:
    return values, Sites(*sites).strength


@routine
def fused_kalman(values: Tensor, *rest: Any) -> Tensors:
    moved = values.clone(memory_format=torch.contiguous_format)
    return moved, _move(moved, Sites(*rest[:-1]), rest[-1], False)[1]


def _move(
    values: Tensor, sites: Sites, largest: float, scored: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The moved values, the squares of the inflation, and the score."""
    run = _Recorded.apply if needs_grad(values, *sites) else _launch
    values, squared, score, solved = run(largest, scored, values, *sites)
    if not solved.all():
        rare, squared = (~solved).nonzero(), squared.clone()  # The backward pass needs the old.
        size = chunk_size(len(rare), _work(values, sites), values, needs_grad(values))
        for some in rare.split(size) if values.numel() else ():
            squared[*some.T] = _move_by_tensors(values, sites, largest, *some.T).view(-1)
        if scored:
            y, e, c = (x[rare[:, 0]] for x in (*sites[:2], sites.strength[..., None]))
            score[*rare.T] = negative_log_likelihood(y, e, c)
    return values, squared, score if scored else None


def _launch(largest: float, scored: bool, values: Tensor, *sites: Tensor) -> Tensors:
    """Update in place. The last result says which sites that has solved."""
    given = Sites(*sites)
    shape, empty, work = given.strength.shape, values.new_empty, _work(values, given)
    squared, solved = empty(shape), empty(shape, dtype=torch.bool)
    score = empty(shape if scored else 0)
    launch("kalman", shape.numel(), work, values, *sites, squared, solved, score, largest, grain=8)
    return values, squared, score, solved


def _work(values: Tensor, sites: Sites) -> int:
    width = sites.neighbours.shape[2] if sites.neighbours.ndim == 3 else sites.observed.shape[1]
    return 4 * values.shape[3] * width * min(width, values.shape[3])


class _Recorded(torch.autograd.Function):
    """`_launch` on a copy. It keeps only its arguments, and the backward pass factorises again."""

    @staticmethod
    def forward(ctx: Any, largest: float, scored: bool, values: Tensor, *sites: Tensor) -> Tensors:
        _, squared, _, solved = found = _launch(largest, scored, values.clone(), *sites)
        ctx.largest = largest
        ctx.save_for_backward(values, *sites, squared, solved)
        return found

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        found = torch.ops.torch_letf.kalman_backward(*ctx.saved_tensors, *grads[:3], ctx.largest)
        of_sites = dict(zip(_LEARNED, found[1:], strict=True))
        return None, None, found[0], *map(of_sites.get, Sites._fields)


def _launch_backward(values: Tensor, *rest: Any) -> Tensors:
    sites, (squared, solved, *grads, largest) = Sites(*rest[:8]), rest[8:]
    grads = [grad.resolve_neg() for grad in grads]
    inputs = [getattr(sites, name) for name in _LEARNED]
    found = torch.empty_like(values).copy_(grads[0]), *(x.new_zeros(x.shape) for x in inputs)
    fields = values, *sites, squared, solved, *grads, *found, largest
    grain = math.lcm(8, solved.shape[1])  # No two threads may add to one entry's gradients.
    launch("kalman_backward", solved.numel(), 3 * _work(values, sites), *fields, grain=grain)
    return found


# As an operator, torch loops over it for a batch of gradients, such as a Jacobian's.
_library = torch.library.Library("torch_letf", "FRAGMENT")
_TENSORS = ", ".join(f"Tensor input_{index}" for index in range(14))
_library.define(f"kalman_backward({_TENSORS}, float largest) -> ({', '.join(['Tensor'] * 6)})")
_library.impl("kalman_backward", _launch_backward, "CPU")


def _move_by_tensors(
    values: Tensor, sites: Sites, largest: float, entry: Tensor, site: Tensor
) -> Tensor:
    def at(index: Tensor) -> tuple[Tensor, ...]:
        return (entry[:, None], index[entry, site]) if index.numel() else (entry,)

    near, own = at(sites.neighbours), at(sites.components)
    root = positive_root(sites.taper[entry, site, :, None]) if sites.taper.numel() else 1.0
    y, e = sites.observed[near] * root, sites.innovation[near] * root
    c, rows = sites.strength[entry, site, None, None], values[own]
    noise = sites.noise[near] if sites.noise.numel() else None
    certainty = sites.certainty[entry] if sites.certainty.numel() else None
    variant = Variant(noise, None, certainty, largest)
    change, inflation, _ = kalman_change(y, e, c, variant, anomalies_of(rows.flatten(1, 2), 2))
    values[own] = rows + change.view(rows.shape)
    return torch.ones_like(c) if inflation is None else inflation.square()
