"""Running a filter's mathematics over every site of every entry, a chunk at a time."""

from typing import Protocol

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, identity
from torch_letf.core.memory import check_matrices
from torch_letf.localization.sites import Block, Chunk
from torch_letf.step.step import Problem, Stage

_RECORDED_MATRICES = 8  # About what autograd keeps of one problem.


class Mathematics(Protocol):
    """What the sweep needs from a filter."""

    _copies_members: bool

    def _move(self, problem: Problem, values: Tensor) -> Tensor: ...
    def _width(self, members: int, components: int, observations: int) -> int: ...


def sweep(method: Mathematics, stage: Stage) -> None:
    """Replace the stage's forecast by its analysis, and record its transform if that is wanted."""
    step, layout = stage.step, stage.layout
    states = stage.ensemble.mT.contiguous()  # Each site's components are then whole rows.
    inputs = states, stage.log_weights, stage.power
    recorded = any(tensor.requires_grad for tensor in inputs)
    sizes = [_elements(method, stage, block, recorded) for block in layout.blocks]

    results = []
    for block, elements in zip(layout.blocks, sizes, strict=True):
        chunks = block.chunks(step.batch.size, elements, states, recorded)
        results.append([_analyse(method, stage, chunk, states) for chunk in chunks])
    moved, converged, transforms = ([[c[i] for c in b] for b in results] for i in range(3))

    stage.ensemble = layout.by_component(moved).mT
    step.converged = step.converged & layout.by_site(converged).all(1)
    if step.goal == "transform":
        stage.transform = layout.by_site(transforms)


def _elements(method: Mathematics, stage: Stage, block: Block, recorded: bool) -> int:
    """The size of a problem's largest tensor. Refuses M × M matrices that cannot fit."""
    step, evidence, members = stage.step, stage.evidence, stage.step.members
    components = (stage.ensemble if block.components is None else block.components).shape[-1]
    width = method._width(members, components, 0 if evidence is None else evidence.width(block))
    problems = step.batch.size * stage.layout.sites
    if step.goal == "transform":
        width = max(width, members)
        check_matrices(members, stage.ensemble, kept=2 * problems)
    elif width == members:
        check_matrices(members, stage.ensemble, kept=_RECORDED_MATRICES * problems * recorded)
    observed = 0 if evidence is None else evidence.elements(block)
    return max(members * width, members * components, observed)


def _analyse(method: Mathematics, stage: Stage, chunk: Chunk, states: Tensor) -> list[Tensor]:
    """A chunk's analysis ``(n, d, M)``, whether it converged, and its transforms or nothing."""
    step, components = stage.step, chunk.block.components
    forecast = chunk.gather(states, components)
    active = chunk.of_sites(stage.active)
    moves = active.view(-1, 1, 1)

    # D is applied to the anomalies, because its rounding times a large mean would swamp them.
    anomalies = anomalies_of(forecast, 2)
    if anomalies.requires_grad:
        anomalies = anomalies.where(moves, anomalies.detach())
    scaled = anomalies if step.scale is None else anomalies / chunk.gather(step.scale, components)
    problem = Problem(stage, chunk, scaled.mT)

    transform = forecast[:0]
    if step.goal == "transform":
        eye = identity(step.members, forecast).expand(len(forecast), -1, -1)
        transform = method._move(problem, eye).mT
        analysis = forecast + (anomalies @ transform - anomalies)
        transform = _unless_idle(transform, eye, moves)
    elif method._copies_members:
        analysis = method._move(problem, forecast.mT).mT
    else:
        change = method._move(problem, problem.anomalies).mT - scaled
        if step.scale is not None:
            change = change * chunk.gather(step.scale, components)
        analysis = forecast + change

    converged = torch.ones_like(active) if problem.converged is None else problem.converged
    return [_unless_idle(analysis, forecast, moves), converged | ~active, transform]


def _unless_idle(result: Tensor, unchanged: Tensor, moves: Tensor) -> Tensor:
    """``result`` where the site is active, else exactly ``unchanged``.

    An idle site keeps the result's gradient, so that an alpha at 0 or 1 can be learned away from
    there. Its anomalies were detached, so the forecast's own gradient is that of the identity.
    """
    if result.requires_grad:
        unchanged = unchanged.detach() + (result - result.detach()).nan_to_num(0.0, 0.0, 0.0)
    return result.where(moves, unchanged)
