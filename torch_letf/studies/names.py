"""The filters by their names on the command line. They are the paper's, and so have no reach."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch_letf as tl


def _second_order(riccati: type, lam: float | None = None, **options: Any) -> tl.EnsembleFilter:
    transport = tl.Exact() if lam is None else tl.Sinkhorn(lam, reach=None)
    return tl.SecondOrderETPF(transport, riccati(), **options)


_FILTERS: dict[str, Callable[..., tl.EnsembleFilter]] = {
    "esrf": tl.ESRF,
    "esrf-random": partial(tl.ESRF, "random"),
    "enkf": tl.EnKF,
    "enkf-n": partial(tl.ESRF, "random", adaptive_inflation=True),
    "etpf": tl.ETPF,
    "second-order": partial(_second_order, tl.Riccati),
    "second-order-euler": partial(_second_order, tl.EulerRiccati),
    "netf": partial(tl.NETF, reach=None),
    "netf-symmetric": partial(tl.NETF, "symmetric"),
    "netf-random": partial(tl.NETF, "random"),
    "sir": tl.SIR,
}
_KALMAN = ("esrf", "esrf-random", "enkf", "enkf-n")
_SECOND_ORDER = ("second-order", "second-order-euler")
NAMES = ", ".join([*_FILTERS, *(f"{name}:LAM" for name in _SECOND_ORDER), "enkf-n:XN"])
EXACT_NOTE = "second-order has exact transport. SecondOrderETPF()'s default is second-order:40."
EULER_NOTE = "With -euler the correction is the paper's EulerRiccati."


def named_filter(name: str, **options: Any) -> tl.EnsembleFilter:
    if name in _FILTERS:
        return _FILTERS[name](**options)
    family, _, setting = name.partition(":")
    try:
        number = float(setting)
    except ValueError:
        number = math.nan
    if family not in (*_SECOND_ORDER, "enkf-n") or not 0 < number < math.inf:
        raise ValueError(f"--filters has {name!r}; choose from {NAMES}, with a positive LAM or XN")
    if family == "enkf-n":
        return _FILTERS[family](adaptive_inflation=number, **options)
    return _FILTERS[family](number, **options)


def is_kalman(name: str) -> bool:
    return name.partition(":")[0] in _KALMAN


def is_exact(name: str) -> bool:
    """Whether it has exact transport where its class has Sinkhorn's by default."""
    return name in _SECOND_ORDER


def label_of(name: str) -> str:
    return f"{name} (exact)" if is_exact(name) else name
