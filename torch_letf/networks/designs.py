"""The learned filters that come with the package."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.files import verified
from torch_letf.core.options import choice
from torch_letf.filters.esrf import ESRF
from torch_letf.filters.learned import Learned
from torch_letf.localization import Localization
from torch_letf.networks.convolutional import Convolutional
from torch_letf.networks.perceptron import Perceptron


class Design(NamedTuple):
    """An `ESRF` and its network. With a ``radius``, the state is a ring of cells."""

    components: int
    width: int
    depth: int
    radius: float | None = None
    inflation: float = 1.0
    local_likelihood: bool = False

    def build(self, states: Tensor) -> Learned:
        """The filter before any training."""
        letf = ESRF(inflation=self.inflation)
        if self.radius is None:
            return Learned(letf, Perceptron(states, width=self.width, depth=self.depth))
        letf.localization = Localization(
            self.radius, period=self.components, local_likelihood=self.local_likelihood
        )
        network = Convolutional(states, periodic=True, width=self.width, depth=self.depth)
        return Learned(letf, network)


DESIGNS = {
    "bach": Design(40, 48, 4, 5.0, 1.05),
    "bach-unsupervised": Design(40, 48, 3, 5.0, 1.05, local_likelihood=True),
    "lorenz96": Design(40, 48, 4, 5.0, 1.05),
    "lorenz63": Design(3, 32, 2),
    "lorenz63-lookback": Design(3, 32, 2),
}


def pretrained(name: str) -> Learned:
    """One of the scoreboard's learned filters, with its trained weights.

    It is right for the model, the errors and the observed components of that set-up alone.

    Args:
        name: ``"lorenz63"``, ``"lorenz96"``, ``"bach"``, ``"bach-unsupervised"``, or
            ``"lorenz63-lookback"``, which is to be run with ``lookback=2``.
    """
    design = DESIGNS[choice(name, "name", DESIGNS)]
    if (weights := verified(weights_of(name))) is None:
        raise ValueError(f"{weights_of(name)} is damaged; install torch-letf again")
    with torch.device("meta"):  # So that no random number is drawn.
        letf = design.build(torch.empty(2, design.components))
    letf.to_empty(device=torch.get_default_device()).load_state_dict(weights)
    return letf


def weights_of(name: str) -> Path:
    return Path(__file__).with_name("trained") / f"{name}.pt"
