"""The filters by their names on the command line."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch_letf as tl

_FILTERS: dict[str, Callable[..., tl.EnsembleFilter]] = {
    "esrf": tl.ESRF,
    "esrf-random": partial(tl.ESRF, "random"),
    "enkf": tl.EnKF,
    "enkf-n": partial(tl.ESRF, "random", adaptive_inflation=True),
    "etpf": tl.ETPF,
    "second-order": partial(tl.SecondOrderETPF, tl.Exact()),
    "netf": tl.NETF,
    "netf-symmetric": partial(tl.NETF, "symmetric"),
    "netf-random": partial(tl.NETF, "random"),
    "sir": tl.SIR,
}
_KALMAN = ("esrf", "esrf-random", "enkf", "enkf-n")
NAMES = ", ".join([*_FILTERS, "second-order:LAM", "enkf-n:XN"])


def named_filter(name: str, **options: Any) -> tl.EnsembleFilter:
    if name in _FILTERS:
        return _FILTERS[name](**options)
    family, _, setting = name.partition(":")
    try:
        number = float(setting)
    except ValueError:
        number = math.nan
    if family not in ("second-order", "enkf-n") or not 0 < number < math.inf:
        raise ValueError(f"--filters has {name!r}; choose from {NAMES}, with a positive LAM or XN")
    if family == "enkf-n":
        return _FILTERS[family](adaptive_inflation=number, **options)
    return tl.SecondOrderETPF(tl.Sinkhorn(number), **options)


def is_kalman(name: str) -> bool:
    return name.partition(":")[0] in _KALMAN
