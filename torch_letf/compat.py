"""What earlier releases stored: the old names of classes, their attributes, and retired routines.

A pickle names its classes by their modules, and lacks the attributes that were added after it was
made. An exported program calls routines by name. The rest of the package knows none of this.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf import cycling, observation
from torch_letf.core.tracing import Tensors, routine
from torch_letf.cycling.run import Run
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.esrf import ESRF
from torch_letf.filters.tempering import tempered
from torch_letf.localization import Localization
from torch_letf.localization.places import Places
from torch_letf.models import Lorenz63, Lorenz96
from torch_letf.observation.observation import Observation
from torch_letf.observation.series import _Series
from torch_letf.solvers.riccati import Riccati
from torch_letf.solvers.sinkhorn import Sinkhorn, scalings
from torch_letf.solvers.transport import Transport
from torch_letf.state.interpolation import Interpolation
from torch_letf.state.layout import StateLayout
from torch_letf.state.noise import Intervals
from torch_letf.state.wrapped import Wrapped
from torch_letf.step import bounds
from torch_letf.step.analysis import Analysis

# Where earlier releases had these. Results are still saved under the names of 0.1.
sys.modules["torch_letf.filters.tempered"] = tempered
sys.modules["torch_letf.bounds"] = bounds
vars(observation).update(Observation=Observation, _Series=_Series)
vars(cycling).update(Run=Run)
Run.__module__, Analysis.__module__ = "torch_letf.cycling", "torch_letf.filters.base"
# With this, torch.load opens them without unpickling arbitrary objects.
torch.serialization.add_safe_globals([Run, Analysis])

_ADDED: dict[type, dict[str, Any]] = {
    EnsembleFilter: {"jitter": 0.0, "relaxation": 0.0, "replace_failed": False, "fused": None}
    | {"capturable": None},
    ESRF: {"adaptive_inflation": None},
    tempered.Tempered: {"checkpoint": None},
    Transport: {"cost": None},
    Sinkhorn: {"iterations": None},
    Riccati: {"iterations": None},
    Lorenz63: {"fused": None},
    Lorenz96: {"fused": None},
    Localization: {"local_likelihood": False},
    Observation: {"period": None, "gate": None, "_read": None, "_network": (None, None, None)}
    | {"_columns": (), "_names": ()},
    _Series: {"_varying": {}, "_dates": (), "labels": ()},
    Interpolation: {"_around": None},
    StateLayout: {"_labels": {}},
    Wrapped: {"_per": None},
}
"""The attributes that an old pickle may lack, with the values that keep it as it was."""


def _register_localization(letf: EnsembleFilter) -> None:
    letf.localization = letf.localization  # In release 0.1 it was no submodule.


def _gather_places(localization: Any) -> None:
    """Release 0.2 kept these apart."""
    if not hasattr(localization, "_places"):
        parts = map(vars(localization).pop, ("_geometry", "_points", "_axes"))
        localization._places, taper = Places(*parts), localization._taper
        localization._learned = isinstance(taper, nn.Module) and bool(taper.state_dict())


def _sort_noise(model: Wrapped) -> None:
    """Release 0.2 kept learned and fixed noise together."""
    if not hasattr(model, "_learned"):
        model._intervals = Intervals()
        model._keep(model._noise)


def _rebuild_localization(localization: Any, slots: dict[str, Any]) -> None:
    """Release 0.1 kept its settings in slots, and was no module."""
    lengths = slots["_period"]
    period = [length or None for length in lengths] if lengths.any() else None
    settings = {"period": period, "taper": slots["_taper"], "distance": slots["_distance"]}
    Localization.__init__(localization, slots["_radius"], slots["_points"], **settings)


_UPGRADES: dict[type, Callable[[Any], None]] = {
    EnsembleFilter: _register_localization,
    Localization: _gather_places,
    Wrapped: _sort_noise,
}


def _upgrade_on_loading(kind: Any) -> None:
    restore: Any = getattr(kind, "__setstate__", lambda self, state: self.__dict__.update(state))

    def set_state(self: Any, state: Any) -> None:
        if kind is Localization and not isinstance(state, dict):
            _rebuild_localization(self, state[1])
            return
        restore(self, state)
        vars(self).update({k: x for k, x in _ADDED[kind].items() if not hasattr(self, k)})
        if kind in _UPGRADES:
            _UPGRADES[kind](self)

    kind.__setstate__ = set_state


for _kind in _ADDED:  # A base class comes before its subclasses, which restore through it.
    _upgrade_on_loading(_kind)


@routine
def sinkhorn_sweeps(kernel: Tensor, rows: Tensor, lam: Tensor, *rest: Any) -> Tensors:
    """What programs that release 0.2 exported call after their own first 20 sweeps."""
    *_, limit, tol = rest
    return scalings(kernel, rows, torch.full_like(lam, limit + 20).long(), tol)
