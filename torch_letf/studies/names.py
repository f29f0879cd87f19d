"""The filters by their names on the command line."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch_letf import ESRF, ETPF, NETF, SIR, EnsembleFilter, Exact, SecondOrderETPF, Sinkhorn

_FILTERS: dict[str, Callable[..., EnsembleFilter]] = {
    "esrf": ESRF,
    "etpf": ETPF,
    "second-order": partial(SecondOrderETPF, Exact()),
    "netf": NETF,
    "netf-symmetric": partial(NETF, "symmetric"),
    "netf-random": partial(NETF, "random"),
    "sir": SIR,
}
NAMES = ", ".join([*_FILTERS, "second-order:LAM"])


def named_filter(name: str, **options: Any) -> EnsembleFilter:
    if name in _FILTERS:
        return _FILTERS[name](**options)
    family, _, setting = name.partition(":")
    try:
        lam = float(setting)
    except ValueError:
        lam = math.nan
    if family != "second-order" or not 0 < lam < math.inf:
        raise ValueError(f"--filters has {name!r}; choose from {NAMES}, with a positive LAM")
    return SecondOrderETPF(Sinkhorn(lam), **options)
