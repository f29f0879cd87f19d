"""Noticing an operator that returns stored predictions, whatever ensemble it is given."""

import torch
from torch import Tensor

from torch_letf.core.modes import traced
from torch_letf.core.warnings import warn


class Watch:
    """Remembers an operator's last call, within a step or a run."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, ensemble: Tensor, predicted: Tensor) -> None:
        if traced() or predicted.numel() == 0:
            return
        last, self._last = self._last, (ensemble.detach(), predicted.detach().clone())
        if last is None or not torch.equal(last[1], predicted) or torch.equal(last[0], ensemble):
            return
        # An operator that saturates or rounds may well repeat itself, but it has few values.
        distinct = (predicted.sort(1).values.diff(dim=1) > 0).sum(1).max() + 1
        if distinct > max(2, predicted.shape[1] / 2):
            warn(
                "the operator returned the same predictions for an ensemble that has moved, which "
                "biases the analysis; compute them from its argument, or append stored ones to "
                "the state and observe those components"
            )
