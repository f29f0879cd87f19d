"""The ``torch-letf`` command."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_letf import __version__
from torch_letf.montecarlo import ranks
from torch_letf.studies import learning, lorenz, scenewalk, scoreboard
from torch_letf.studies.names import EULER_NOTE, EXACT_NOTE, NAMES
from torch_letf.studies.setups import SET_UPS
from torch_letf.studies.training import RECIPES

# Each runs in under a minute on one core.
_LORENZ_DEFAULTS = {
    "lorenz63": {
        "filters": ["esrf", "etpf", "second-order:40", "netf"],
        "members": [15, 25, 35],
        "repeats": 32,
        "cycles": 300,
    },
    "lorenz96": {
        "filters": ["esrf", "etpf", "second-order:10", "netf"],
        "members": [20, 30],
        "repeats": 4,
        "cycles": 100,
    },
}

_LORENZ_HELP = """results.csv has the time means of the RMSE, and of the observed components' CRPS,
with their standard errors (_se) over the repeats. It counts the repeats with an RMSE above 5 on
Lorenz-63 or 2.5 on Lorenz-96 (lost), those that did not stay finite (blown_up) or caused a warning
(diverged), and the flagged analyses (unconverged). Kalman filters have an alpha of 0."""
_SCENEWALK_HELP = """A scan path is the rows of one subj and trial, in the order of any fixation
column. xpos and ypos are in degrees, and fdur in milliseconds. A map has the lowest y first. Files
may have tabs, commas, semicolons, bars or spaces, decimal commas, a title, and comments after '# '.
The prior is 1 5 8 16 by default, and 1 10 0.5 16 on recordings."""
_LEARN_HELP = """Training is in float32 with the optimiser SOAP, and resumes where it stopped. The
loss is the RMSE plus half the CRPS, or for bach-unsupervised the local likelihood."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a study. The exit status is 2 for a mistake and 130 after Ctrl-C."""
    try:
        settings = vars(_parser().parse_args(arguments))
        ranks.own_device(settings["device"])
        for name in settings.keys() & {"filters", "members", "alpha", "only"}:
            settings[name] = list(dict.fromkeys(settings[name]))
        settings.pop("run")(settings.pop("out"), settings)
    except (ValueError, OSError) as error:
        print("torch-letf: error:", *str(error).split(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if ranks.position()[0] == 0:
            advice = "finished blocks are saved, so run the same command again to resume"
            print(f"torch-letf: interrupted; {advice}", file=sys.stderr)
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.ArgumentDefaultsHelpFormatter
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-letf", description="Run the studies of the paper, and others.")
    parser.add_argument("--version", action="version", version=f"torch-letf {__version__}")
    studies = parser.add_subparsers(dest="study", required=True)
    for name, defaults in _LORENZ_DEFAULTS.items():
        study = studies.add_parser(name, help=f"twin experiments on {SET_UPS[name].title}")
        _add_common_flags(study.add_argument)
        _add_lorenz_flags(study.add_argument)
        study.epilog = _LORENZ_HELP
        study.set_defaults(run=lorenz.run, **defaults, **lorenz.LATER_FLAGS)
    study = studies.add_parser("scenewalk", help="estimate two constants of a scan-path model")
    _add_common_flags(study.add_argument)
    _add_scenewalk_flags(study.add_argument)
    study.epilog = _SCENEWALK_HELP
    filters = ["etpf", "second-order", "netf", "netf-symmetric"]
    study.set_defaults(run=scenewalk.run, filters=filters, members=[500])
    study = studies.add_parser("scoreboard", help="published set-ups, and the best settings found")
    _add_board_flags(study.add_argument, list(scoreboard.BOARDS))
    _add_run_flags(study.add_argument)
    study.set_defaults(run=scoreboard.run)
    study = studies.add_parser(
        "learn", help="train the scoreboard's learned filters, and score them"
    )
    _add_learn_flags(study.add_argument)
    study.epilog = _LEARN_HELP
    study.set_defaults(run=learning.run, device="cpu")
    return parser


def _add_common_flags(add: Callable[..., object]) -> None:
    add("--filters", nargs="+", metavar="NAME", help=f"{NAMES}. {EXACT_NOTE} {EULER_NOTE}")
    add("--members", nargs="+", type=_number(int, 2), metavar="M", help="ensemble sizes")
    _add_run_flags(add)


def _add_run_flags(add: Callable[..., object]) -> None:
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--dtype", choices=["float32", "float64"], default="float64", help="of the ensembles")
    _add_folder_flags(add)


def _add_folder_flags(add: Callable[..., object]) -> None:
    add("--seed", type=_number(int, 0), default=0, help="of all the random numbers")
    add("--out", type=Path, metavar="DIR", help="by default a folder in results/ for these flags")


def _add_fused_flag(add: Callable[..., object]) -> None:
    add("--fused", action=argparse.BooleanOptionalAction, default=True, help="use the C++ kernels")


def _add_lorenz_flags(add: Callable[..., object]) -> None:
    _add_fused_flag(add)
    count, share = _number(int, 1), _number(float, 0, 1)
    add("--alpha", nargs="+", type=share, default=[1.0], metavar="A", help="below 1 is a hybrid")
    add("--repeats", type=count, metavar="N", help="independent runs; an error bar needs two")
    add("--cycles", type=count, metavar="K", help="scored cycles in each run")
    add("--spin-up", type=_number(int, 0), default=100, metavar="K0", help="unscored cycles")
    add("--block", type=count, default=32, metavar="N", help="repeats that run as one batch")
    add("--sir-baseline", type=_number(int, 2), metavar="M", help="also run SIR at this size")
    amount, depth = _number(float, 0), _number(int, 0)
    add("--rejuvenation", type=amount, metavar="B", help="noise with the forecast's covariance")
    add("--jitter", type=amount, metavar="B", help="noise made of the increments")
    add("--inflation", type=amount, metavar="F", help="of the analysis anomalies")
    add("--steps", type=count, metavar="N", help="temper each filter in so many equal shares")
    add("--lookback", type=depth, metavar="L", help="update the ensemble of L cycles ago")
    add("--lag", type=depth, metavar="L", help="score states smoothed by L more observations")


def _add_learn_flags(add: Callable[..., object]) -> None:
    _add_board_flags(add, list(RECIPES))
    add(
        "--steps", type=_number(int, 1), metavar="N", help="of training, in place of each one's own"
    )
    add("--trained", action="store_true", help="score the networks that come with the package")
    _add_folder_flags(add)


def _add_board_flags(add: Callable[..., object], names: list[str]) -> None:
    own = "in place of each set-up's own"
    add("--only", nargs="+", choices=names, default=names, metavar="NAME", help="the set-ups")
    add("--repeats", type=_number(int, 1), metavar="N", help=own)
    add("--cycles", type=_number(int, 1), metavar="K", help=own)
    add("--spin-up", type=_number(int, 0), metavar="K0", help=own)
    _add_fused_flag(add)


def _add_scenewalk_flags(add: Callable[..., object]) -> None:
    files = {"nargs": "+", "type": Path, "default": [], "metavar": "FILE"}
    add("--fixations", **files, help="tables of xpos, ypos, fdur, subj and trial, one an image")
    add("--saliency", **files, help="their maps, indexed [y, x]")
    four = {"nargs": 4, "type": float}
    add("--extent", **four, metavar=("X0", "X1", "Y0", "Y1"), help="of the maps, in degrees")
    add("--prior", **four, metavar=("S0", "S1", "W0", "W1"), help="ranges of sigma_f and omega_f")
    add("--paths", type=_number(int, 1), metavar="N", help="by default, until ESS / M is near 0.18")


def _number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    """A flag's type: an int or a float within limits."""

    def parse(text: str) -> Any:
        try:
            if least <= kind(text) <= most:
                return kind(text)
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise argparse.ArgumentTypeError(f"found {text!r}, but it must be {noun} {limits}")

    return parse
