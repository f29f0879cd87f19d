"""Localization without coordinates: a component takes the values that it is correlated with."""

import uuid
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import anomalies_of, magnitude, spread_of
from torch_letf.core.modes import traced
from torch_letf.core.options import POSITIVE, Configurable, Option
from torch_letf.core.precision import product
from torch_letf.core.warnings import warn
from torch_letf.localization.geometry import Geometry
from torch_letf.localization.localization import Localization
from torch_letf.localization.places import Places
from torch_letf.localization.sites import Block, Chunk, SiteLayout
from torch_letf.observation.observation import Observation

_SHARPEST = 3e3  # Beyond this every value passes anyway, and (s / t)⁸ would overflow in float32.
_NARROWED = 1 / 3  # Of the variance that a component's best value alone could leave.
_EXAMINED = 64  # The components that have narrowed most.


class CorrelationLocalization(Localization):
    """One transform for each component, from the values that it is clearly correlated with.

    It needs no locations and takes any operator. For the members' correlation r between a component
    and a predicted value, s = |artanh r| √(M − 3) says how many standard errors r is from zero. The
    component takes the part τ = 1 / (1 + (t / s)⁸) of what that value alone would do to its mean.
    To that end the value's log-likelihood is multiplied by τ / (1 + (1 − τ) λ), where λ is the
    prediction's variance over the error's. By τ alone, a precise value would act in full on all.

    Args:
        threshold: t, a numeric option. A value at so many standard errors has half its effect.
    """

    _ranges = {"threshold": POSITIVE}
    _shown = ("threshold",)
    threshold: Any
    local_likelihood = False

    def __init__(self, threshold: Option = 3.0) -> None:
        Configurable.__init__(self)
        self.threshold = threshold
        self._places = Places(Geometry((0.0,), None, None))  # Each component is a site.
        self._counts: dict[int, int] = {}
        self._key = uuid.uuid4().hex

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("radius", "local_likelihood"):
            raise AttributeError(f"{name} needs places; use a Localization, or set threshold")
        Configurable.__setattr__(self, name, value)

    def extra_repr(self) -> str:
        return Configurable.extra_repr(self)

    def _out_of_range(self) -> list[Tensor]:
        return Configurable._out_of_range(self)

    def layout(self, observation: Observation, batch: Batch) -> SiteLayout:
        raise ValueError("this needs places, which a correlation does not give; use a Localization")

    def layout_for(
        self, ensemble: Tensor, predicted: Tensor, precision: Tensor, batch: Batch
    ) -> SiteLayout:
        """The sites of members ``(batch, M, Nz)`` with the predictions ``(batch, M, Ny)``.

        ``precision`` is one over each error's deviation in this step, ``(batch, Ny or 1)``.
        """
        count, size = ensemble.shape[1:]
        threshold = batch.option(self, "threshold")
        if not traced() and (count <= 3 or (count <= threshold**2).any()):
            warn(
                f"with {count} members, no correlation passes threshold="
                f"{threshold.max():g} unless it is nearly 1; use more than "
                f"{max(3, threshold.max().item() ** 2):.0f} members, or lower the threshold"
            )
        sharpness = max(0, count - 3) ** 0.5 / threshold[:, None, None]
        sharpness = sharpness.clamp_max(_SHARPEST)
        signal = spread_of(anomalies_of(predicted)) * precision[:, None]
        signal = signal.clamp_max(torch.finfo(signal.dtype).max ** 0.25).square()
        weigh = Correlations(_directions(ensemble), _directions(predicted), sharpness, 1 + signal)
        sites = torch.arange(size, device=ensemble.device)
        return SiteLayout([Block(size, None, sites[:, None], weigh=weigh)], sites)


class Correlations(NamedTuple):
    """The tapers of all components, made a chunk at a time because they may not fit in memory.

    Attributes:
        components: Their anomalies at unit length, ``(batch, Nz, M)``.
        values: Likewise, ``(batch, Ny, M)``.
        sharpness: √(M − 3) / t, ``(batch, 1, 1)``.
        total: 1 + λ, ``(batch, 1, Ny)``.
    """

    components: Tensor
    values: Tensor
    sharpness: Tensor
    total: Tensor

    def __call__(self, chunk: Chunk) -> Tensor:
        """``(entries, sites, Ny)``."""
        entries = slice(chunk.first, chunk.last)
        r = product(self.components[entries, chunk.start : chunk.stop], self.values[entries].mT)
        eps = torch.finfo(r.dtype).eps  # The clamp in logit itself has a second derivative of NaN.
        twice = r.mul_(0.5).add_(0.5).clamp(eps, 1 - eps).logit()  # 2 artanh r, kept finite.
        power = (twice * (self.sharpness[entries] / 2)).square().square().square()  # (s / t)⁸
        return power / (self.total[entries] + power)

    @torch.no_grad()
    def check_square_root(self, forecast: Tensor, analysis: Tensor) -> None:
        """Warn if components narrow much, and by several values together.

        Each has taken other values, so a square root leaves their covariances wrong, and the next
        step turns that into a bias. Perturbed observations are right for any gain.
        """
        before, after = (spread_of(anomalies_of(x))[:, 0] for x in (forecast, analysis))
        left = (after / before).nan_to_num(1.0).square()
        left, index = left.topk(min(_EXAMINED, left.shape[1]), largest=False)
        if not (left < _NARROWED).any():
            return
        r = product(self.components.take_along_dim(index[..., None], 1), self.values.mT)
        if (left < _NARROWED * (1 - r.square().amax(2))).any():
            warn(
                "one step of ESRF with CorrelationLocalization has narrowed components sharply by "
                "several values together, which leaves their covariances wrong, and after further "
                "steps their means too; use EnKF, or Tempered with steps=None"
            )


def _directions(members: Tensor) -> Tensor:
    """``(batch, M, N)`` to anomalies of unit length ``(batch, N, M)``, or zeros for a constant."""
    anomalies = anomalies_of(members.mT.contiguous(), 2)
    anomalies = anomalies / magnitude(anomalies, 2)
    return anomalies * anomalies.square().sum(2, keepdim=True).clamp_min(0.5).rsqrt()
