"""All that a run carries from one cycle to the next."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_letf.core import saving
from torch_letf.core.arrays import at_least_float32
from torch_letf.core.precision import cast_like, moved_to
from torch_letf.core.private import tree_map, tree_map_only
from torch_letf.cycling.health import Health
from torch_letf.cycling.lookback import Window
from torch_letf.cycling.model import Interval
from torch_letf.cycling.time import dates
from torch_letf.cycling.time.seen import Seen

_FORMAT = 2
_TAG = "torch_letf.encoded"


class State(NamedTuple):
    """A run between two cycles.

    Attributes:
        ensemble: The latest analysis, ``(..., M, Nz)``.
        time: Its time, if the run has times.
        past: The analyses that a lag still moves, oldest first, ``(batch, Nz, L, M)``.
        window: What looking back runs again.
        health: None before the first cycle.
        span: The last ``(t0, t1)`` that the model was given, if any.
        seen: The end of the record. Only the state of a `Run` has it.
        log_weights: Of the ensemble, ``(..., M)``, if they carry a gradient. They are zero.
    """

    ensemble: Tensor
    time: Any = None
    past: Tensor | None = None
    window: Window | None = None
    health: Health | None = None
    span: tuple[Any, ...] = ()
    seen: Seen | None = None
    log_weights: Tensor | None = None

    def detached(self) -> "State":
        return tree_map_only(Tensor, Tensor.detach, self._replace(log_weights=None))

    def like(self, ensemble: Tensor) -> "State":
        """With the dtype and device of ``ensemble``. Times keep their dtype."""
        each = partial(tree_map_only, Tensor)
        cast, moved = partial(cast_like, like=ensemble), partial(moved_to, device=ensemble.device)
        window = self.window
        if window is not None:
            intervals = [
                x._replace(inputs=each(cast, x.inputs)) if x.cast else x for x in window.intervals
            ]
            window = Window(each(cast, window.path), each(moved, tuple(intervals)))
        health = each(lambda x: cast_like(x, at_least_float32(ensemble[..., :0])), self.health)
        return self._replace(ensemble=ensemble, window=window, health=health)

    def stored(self) -> dict[str, Any]:
        """As plain values, which ``torch.load`` opens without ``weights_only=False``."""
        parts = {"format": _FORMAT, "ensemble": self.ensemble, "time": self.time, "span": self.span}
        if self.window is not None:
            parts["path"] = self.window.path
            parts["intervals"] = [interval._asdict() for interval in self.window.intervals]
        if self.health is not None:
            parts["health"] = self.health._asdict()
        if self.seen is not None:
            parts["seen"] = self.seen._asdict()
        return tree_map(_encoded, parts)


def loaded(stored: dict[str, Any]) -> State | None:
    """The inverse of `State.stored`. None if a later release wrote it."""
    if stored["format"] > _FORMAT:
        return None
    parts = tree_map(_decoded, stored, is_leaf=lambda x: isinstance(x, dict) and _TAG in x)
    window, health = None, Health(**parts["health"]) if "health" in parts else None
    if "path" in parts:
        window = Window(parts["path"], tuple(Interval(**x) for x in parts["intervals"]))
    seen = Seen(**parts["seen"]) if "seen" in parts else None
    return State(parts["ensemble"], parts["time"], None, window, health, parts["span"], seen=seen)


def _encoded(x: Any) -> Any:
    """Leaf by leaf, so that a model's inputs keep the types of their containers."""
    return x if (plain := saving.encoded(x)) is x else {_TAG: plain}


def _decoded(x: Any) -> Any:
    if not (isinstance(x, dict) and _TAG in x):
        return x
    if "dtype" not in x:
        return saving.decoded(x[_TAG])
    # The first format knew only dates and NumPy's numbers.
    return dates.decoded(x)[0] if x[_TAG] == "date" else np.array(x["value"], x["dtype"])[()]
