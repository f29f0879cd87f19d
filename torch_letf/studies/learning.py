"""Learned filters beside tuned ones: on the set-up of their training, and when that changes."""

import dataclasses
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.core.progress import progress_bar
from torch_letf.montecarlo import ranks
from torch_letf.montecarlo.checkpoints import Settings
from torch_letf.studies.lorenz import mean_and_error
from torch_letf.studies.output import open_folder, report_table
from torch_letf.studies.scoreboard import BOARDS, SIZES
from torch_letf.studies.setups import SET_UPS, SetUp
from torch_letf.studies.training import RECIPES, Recipe, train
from torch_letf.studies.twin import Method

Line = dict[str, Any]

# For the recipes' ensemble sizes, and chosen on other seeds than the default one.
_TUNED = {
    "bach": Method("esrf", radius=2.5, inflation=1.03),
    "lorenz96": Method("esrf", radius=3.2, inflation=1.04),
    "lorenz63": Method("second-order:40", 0.4, rejuvenation=0.2),
}
_CONSTANTS = {"lorenz63": ("rho", 24.0, 35.0), "lorenz96": ("forcing", 6.0, 10.0)}
_SHORTER = 4  # The changed set-ups are scored on this many times fewer cycles.


def run(out: Path | None, flags: Settings) -> None:
    """Train the chosen recipes, or take the package's own networks, and report."""
    if ranks.position()[1] > 1:
        raise ValueError("learn runs on one process; start one for each --only NAME instead")
    if flags["trained"] and flags["steps"] is not None:
        raise ValueError("--trained and --steps are both given; leave one out")
    folder, _ = open_folder(out, {name: x for name, x in flags.items() if name not in SIZES})
    table: list[Line] = []
    for name in flags["only"]:
        recipe = dataclasses.replace(RECIPES[name], steps=flags["steps"] or RECIPES[name].steps)
        if flags["trained"]:
            letf = tl.networks.pretrained(name)
        else:
            letf, seconds = train(recipe, folder / f"{name}-training.pt", flags["seed"])
            torch.save(letf.state_dict(), folder / f"{name}.pt")
            print(f"Trained {name} in {recipe.steps:,} steps and {seconds:,.0f} processor seconds.")
        table += _lines(name, recipe, letf, flags)
    report_table(folder, table)


def _lines(name: str, recipe: Recipe, letf: tl.Learned, flags: Settings) -> Iterator[Line]:
    board, changes = BOARDS[recipe.set_up].sized(flags), list(_changes(recipe))
    with progress_bar(None, len(changes), "set-up", desc=name) as bar:
        for change, set_up, members in changes:
            line: Line = {"name": name, "change": change}
            cycles = board.cycles if change == "none" else -(-board.cycles // _SHORTER)
            for prefix, rival in (("", letf), ("tuned_", _TUNED[recipe.set_up].build(set_up))):
                rival.fused, lookback = flags["fused"], recipe.base.lookback if rival is letf else 0
                experiment = partial(
                    _experiment, set_up, rival, lookback, members, board.spin_up, cycles
                )
                found = tl.monte_carlo(
                    experiment, board.repeats, block=board.block, seed=flags["seed"], progress=False
                )
                line |= {prefix + key: x for key, x in _summary(found, set_up).items()}
            yield line
            bar.update()


def _changes(recipe: Recipe) -> Iterator[tuple[str, SetUp, int]]:
    """What a user may change after training, in the truth and in the filter alike."""
    set_up, members = SET_UPS[recipe.set_up], recipe.members
    yield "none", set_up, members
    constant, *values = _CONSTANTS[type(set_up.model()).__name__.lower()]
    for value in values:
        model = partial(set_up.model, **{constant: value})
        yield f"{constant}={value:g}", dataclasses.replace(set_up, model=model), members
    for variance in (set_up.variance / 4, set_up.variance * 4):
        yield f"variance={variance:g}", dataclasses.replace(set_up, variance=variance), members
    for count in (members // 2, members * 3):
        yield f"members={count}", set_up, count


@torch.no_grad()
def _experiment(
    set_up: SetUp,
    letf: tl.EnsembleFilter,
    lookback: int,
    members: int,
    spin_up: int,
    cycles: int,
    count: int,
    generator: torch.Generator,
) -> dict[str, Tensor]:
    """Each repeat's time means, over all components."""
    made = set_up.twin(count, members, spin_up + cycles, generator)
    model = set_up.model()
    model.fused = letf.fused
    given = letf, model, made.ensemble, made.observations
    with warnings.catch_warnings(action="ignore"):  # The repeats that are lost are counted.
        found = tl.assimilate(
            *given, lookback=lookback, keep=True, progress=False, generator=generator
        )
    rmse = tl.metrics.rmse(found.mean, made.truths)
    scores = {
        "rmse": rmse,
        "crps": tl.metrics.crps(found.ensembles, made.truths, fair=True).mean(-1),
        "squared_error": rmse.square(),
        "variance": found.spread.square().mean(-1),
    }
    return {name: score[spin_up:].mean(0)[:, 0] for name, score in scores.items()}


def _summary(found: dict[str, Tensor], set_up: SetUp) -> Line:
    rmse = found["rmse"].nan_to_num(torch.inf, torch.inf)
    mean, error = mean_and_error(rmse)
    return {
        "rmse": mean,
        "rmse_se": error,
        "crps": found["crps"].mean().item(),
        "spread_over_error": (found["variance"].sum() / found["squared_error"].sum()).sqrt().item(),
        "lost": int((rmse > set_up.lost_above).sum()),
    }
