"""Published scores beside the library's own."""

import dataclasses
import json
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torch_letf.montecarlo import ranks
from torch_letf.montecarlo.checkpoints import Settings
from torch_letf.networks.designs import pretrained, weights_of
from torch_letf.studies import twin
from torch_letf.studies.lorenz import Point, summarise
from torch_letf.studies.output import open_folder, report_table
from torch_letf.studies.setups import SET_UPS
from torch_letf.studies.training import RECIPES
from torch_letf.studies.twin import Method

SIZES = "repeats", "cycles", "spin_up"


class Row(NamedTuple):
    """A method on a set-up.

    Attributes:
        published: The score of the same method elsewhere.
        network: The name of the trained network that follows the method, if one does.
    """

    members: int
    method: Method
    published: float | None = None
    network: str | None = None


class Board(NamedTuple):
    """The rows of one set-up, which all see the same truths."""

    rows: Sequence[Row]
    repeats: int = 32
    cycles: int = 1000
    spin_up: int = 100
    block: int = 32

    def sized(self, flags: Settings) -> "Board":
        """With the sizes that the command line gives in place of its own."""
        return self._replace(**{name: flags[name] for name in SIZES if flags[name] is not None})


def _learned(name: str) -> Row:
    return Row(RECIPES[name].members, RECIPES[name].base, network=name)


def _inflate_each_step(name: str, radius: float, steps: int, each: float, last: float) -> Method:
    """It lost track less often in trials than one inflation after the last step."""
    return Method(name, None, radius, steps, 1.3, inflation=last, lookback=1, step_inflation=each)


_SECOND = "second-order:40"

# The settings without a published score were chosen on other seeds than the default one.
BOARDS = {
    "lorenz63": Board(
        [
            Row(35, Method(_SECOND, steps=2, jitter=0.15, lookback=3)),
            Row(35, Method(_SECOND, jitter=0.21, lookback=3)),
            Row(245, Method("sir", rejuvenation=0.11)),
            Row(15, Method(_SECOND, 0.7, steps=2, jitter=0.25, lookback=3)),
            Row(195, Method("sir", rejuvenation=0.11)),
            Row(1000, Method("sir", rejuvenation=0.05)),
            Row(35, Method("esrf", rejuvenation=0.2, lag=6)),
            Row(35, Method(_SECOND, 0.7, rejuvenation=0.2, lag=6)),
            _learned("lorenz63"),
            _learned("lorenz63-lookback"),
        ]
    ),
    "lorenz96": Board(
        [
            Row(30, Method("etpf", 0.45, 6, inflation=1.02, jitter=0.24, lookback=2)),
            Row(150, Method("etpf", 0.6, 7, jitter=0.22)),
            _learned("lorenz96"),
        ],
        *(24, 500, 100, 12),
    ),
    "sakov2012": Board(
        [
            Row(10, Method("esrf-random", inflation=1.02), 0.60),
            Row(10, Method("enkf", inflation=1.04), 0.65),
            Row(10, Method("enkf-n"), 0.54),
            Row(10, Method("esrf-random", steps=8, growth=1.5, inflation=0.99, lookback=2)),
            Row(170, Method("sir", rejuvenation=0.25)),
        ]
    ),
    "sakov2008": Board(
        [
            Row(40, Method("enkf", inflation=1.06), 0.22),
            Row(24, Method("enkf-n"), 0.21),
            Row(24, Method("enkf-n:2"), 0.18),
            Row(24, Method("esrf-random", inflation=1.013), 0.18),
            Row(7, Method("esrf-random", radius=7.28, inflation=1.04), 0.22),
        ]
    ),
    "raanes2016": Board(
        [
            Row(25, Method("esrf", inflation=1.08), 0.34),
            Row(25, Method("esrf", inflation=1.08, lag=12), 0.21),
            Row(25, Method("esrf", inflation=1.08, lag=None), 0.20),
        ],
        repeats=16,
    ),
    "spantini2019": Board(
        [
            Row(40, Method("esrf", radius=7.28, inflation=1.1), 1.0),
            Row(40, Method("esrf-random", None, 14, 8, growth=1.6, inflation=1.15, lookback=1)),
            Row(40, Method("enkf-n:2", steps=8, growth=1.6, inflation=1.2, lookback=1)),
            Row(360, Method("enkf")),
        ],
        *(16, 500, 50, 16),
    ),
    "bach": Board(
        [
            Row(20, Method("etpf", 0.1, 5, inflation=1.03, jitter=0.24, lookback=1)),
            Row(60, Method("etpf", 0.25, 5, jitter=0.2)),
            _learned("bach"),
            _learned("bach-unsupervised"),
        ],
        repeats=16,
    ),
    "bach-lorenz63": Board(
        [
            Row(10, Method("esrf", inflation=1.04), 0.84),
            Row(10, Method("esrf", steps=6, growth=1.6, inflation=1.015, lookback=3)),
            Row(10, Method("netf", 0.05, steps=6, growth=1.6, inflation=1.015, lookback=3)),
        ],
        *(64, 1500, 100, 64),
    ),
    "bocquet2015loc": Board(
        [Row(10, _inflate_each_step("esrf-random", 10, 10, each=1.025, last=0.93))],
        *(16, 500, 50, 16),
    ),
    "sakov2008-slow": Board(
        [
            Row(25, _inflate_each_step("enkf-n", 25, 20, each=1.016, last=0.92)),
            Row(25, Method("enkf-n", steps=12, growth=1.6, inflation=1.22, lookback=1)),
        ],
        *(16, 500, 50, 16),
    ),
    "bocquet2019": Board(
        [
            Row(4, Method("esrf-random", radius=15, inflation=1.11), 0.18),
            Row(6, Method("esrf-random", radius=25, inflation=1.06), 0.14),
            Row(16, Method("esrf-random", radius=51, inflation=1.02), 0.11),
        ],
        *(8, 1500, 200),
    ),
    "ocean": Board(
        [
            Row(25, Method("esrf", radius=18.2, inflation=1.04), 0.64),
            Row(25, Method("netf", 0.02, 18.2, inflation=1.04)),
        ],
        *(2, 250, 50, 1),
    ),
}


def run(out: Path | None, flags: Settings) -> None:
    """Score the chosen set-ups, and report."""
    folder, begun = open_folder(out, flags)
    table = []
    for name in flags["only"]:
        board, set_up = BOARDS[name].sized(flags), SET_UPS[name]
        sizes = {key: x for key, x in board._asdict().items() if key != "rows"}
        own = {**flags, **sizes}
        for row in board.rows:
            settings = {"set_up": name, "members": row.members, **_changed(row.method)}
            settings |= {"dtype": flags["dtype"], **sizes}
            settings["repeats"] = min(begun or BOARDS[name].repeats, board.repeats)
            if row.network is not None:
                settings["network"] = sha256(weights_of(row.network).read_bytes()).hexdigest()
            digest = sha256(json.dumps(settings).encode()).hexdigest()[:8]
            blocks = folder / "blocks" / f"{name}-{digest}"
            letf = row.method.build(set_up) if row.network is None else pretrained(row.network)
            with twin.cycles_bar(own, desc=f"{name}, {row.method.filter}") as bar:
                given = row.method, letf, set_up, row.members
                results = twin.repeat(*given, own, blocks, settings, bar.update)
            table.append(_line(name, board, row, results))
    if ranks.position()[0] == 0:
        report_table(folder, table)


def _changed(method: Method) -> dict[str, Any]:
    fields = dataclasses.fields(method)
    return {f.name: x for f in fields if (x := getattr(method, f.name)) != f.default}


def _line(name: str, board: Board, row: Row, results: dict[str, Tensor]) -> dict[str, Any]:
    point = Point(row.method.filter, row.members, (1.0,))
    (score,) = summarise(point, results, SET_UPS[name].lost_above)
    settings = (f"{key}={x}" for key, x in _changed(row.method).items() if key != "filter")
    return {
        "set_up": name,
        "filter": score.filter if row.network is None else f"{score.filter}+{row.network}",
        "members": row.members,
        "settings": " ".join(settings),
        "model_runs": row.members * row.method.model_runs(),
        "published": row.published,
        "rmse": score.rmse,
        "rmse_se": score.rmse_se,
        "rmse_median": score.rmse_median,
        "lost": score.lost + score.blown_up,
        "alarmed": score.diverged,
        "repeats": score.repeats,
        "cycles": board.cycles,
    }
