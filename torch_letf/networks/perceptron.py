"""A correction for a state of a few components."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torch_letf.core.arrays import ArrayLike, as_count
from torch_letf.core.precision import cast_like
from torch_letf.networks.features import Correction, as_climate, innovations_of, zeroed
from torch_letf.observation.observation import Observation


class Perceptron(Correction):
    """A correction for a state of a few components.

    One perceptron works on each member, and a wider one on what the members have in common. They
    see both ensembles, the members' likelihoods, and the innovations by their correlations with
    each component. So any operator will do, and it may change from one time to the next.

    Args:
        states: Typical states ``(..., Nz)``, such as a simulated truth. They give each component
            its unit, and the network its device. What is constant in them is not corrected, and an
            ensemble far outside them causes a warning.
        width: The number of hidden features of a member. Four times as many are in common.
        depth: How often the two exchange what they have found.
    """

    def __init__(self, states: ArrayLike, *, width: int = 32, depth: int = 2) -> None:
        climate, width = as_climate(states), as_count(width, "width")
        super().__init__(climate.unbind(1))
        size = climate.shape[1]
        self.own, self.common = nn.Linear(5 * size + 1, width), nn.Linear(6 * size, 4 * width)
        self.blocks = nn.ModuleList([_Block(width) for _ in range(as_count(depth, "depth"))])
        self.last = zeroed(nn.Linear(width, 3 * size))
        self.move_to_device_of(states)

    def forward(self, forecast: Tensor, analysis: Tensor, observation: Observation) -> Tensor:
        """The corrected analysis, for ensembles ``(..., M, Nz)``."""
        self.check(forecast, observation, len(self.scale))
        before, old, wide = self.moments(forecast)
        after, new, narrow = self.moments(analysis)
        seen = [cast_like(x, old) for x in innovations_of(forecast, observation)]
        (innovation, predicted, _, log_weights), count = seen, old.shape[-2]
        links = predicted.mT @ (old / wide) / (count - 1)
        weights = log_weights.softmax(-2) * count

        own = [2 * (after + new), 2 * (before + old), new / narrow, old / wide, predicted @ links]
        weighted = (weights * old).mean(-2, keepdim=True)
        shifts = torch.cat([(after - before) / wide, weighted / wide, innovation @ links], -1)
        common = [2 * after, shifts.asinh(), wide.log() + 2, narrow.log() + 2]
        hidden = (
            self.own(torch.cat([*own, weights.log1p()], -1)),
            self.common(torch.cat(common, -1)),
        )
        for block in self.blocks:
            hidden = block(*hidden)
        shift, stretch, back = self.last(hidden[0]).chunk(3, -1)
        change = shift * narrow + stretch.tanh() * new + back.tanh() * (before + old - after - new)
        return analysis + cast_like(change * self.scale, analysis)


class _Block(nn.Module):
    """The members' mean joins the common features, which then gate and shift each member's."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.own, self.out = nn.Linear(width, width), nn.Linear(width, width)
        self.mix, self.common = nn.Linear(5 * width, 8 * width), nn.Linear(4 * width, 4 * width)
        self.back = nn.Linear(4 * width, 2 * width)

    def forward(self, own: Tensor, common: Tensor) -> tuple[Tensor, Tensor]:
        found = silu(self.own(own))
        gate, value = self.mix(torch.cat([common, found.mean(-2, keepdim=True)], -1)).chunk(2, -1)
        common = common + self.common(gate.tanh() * value)
        gate, shift = self.back(common).chunk(2, -1)
        return own + self.out(torch.addcmul(shift, found, 1 + gate.tanh())), common
