"""What both networks make of their arguments: numbers near 1, whatever the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor
from torch_letf.core.linalg import centred, diagonal
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like
from torch_letf.core.uploads import upload_once
from torch_letf.core.warnings import warn
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import predict

FLOOR = 1e-3
"""Spreads below this part of the climate's all look the same, which keeps gradients finite."""

_FAR = 100


class Moments(NamedTuple):
    """An ensemble in units of the climate. Its mean and spread keep the members' dimension."""

    mean: Tensor
    anomalies: Tensor
    spread: Tensor


class Innovations(NamedTuple):
    """An observation beside the forecast. A missing value has zeros.

    Attributes:
        mean: y − mean h(z), in its standard deviations, ``(..., 1, Ny)``.
        anomalies: Of h(z), in the same unit, ``(..., M, Ny)``.
        precision: One over that unit, ``(..., 1, Ny)``.
        log_weights: The members' log-likelihoods for independent Gaussian errors, ``(..., M, 1)``.
    """

    mean: Tensor
    anomalies: Tensor
    precision: Tensor
    log_weights: Tensor


class Correction(nn.Module):
    """A network that works in units of the climate, and in the dtype of its weights.

    Args:
        samples: Typical values of each component or field. One that is constant is not corrected.
    """

    takes_any_dtype = True
    centre: Tensor
    scale: Tensor

    def __init__(self, samples: Sequence[Tensor]) -> None:
        super().__init__()
        centre = torch.stack([x.mean() for x in samples])
        scale = torch.stack([(x - x.flatten()[0]).std() for x in samples])
        if constant := (scale == 0).nonzero()[:, 0].tolist():
            warn(
                f"{type(self).__name__} will not correct the components or channels {constant}, "
                "which are constant in states; to correct them, add some members to states"
            )
        self.register_buffer("centre", centre.to(torch.get_default_dtype()))
        self.register_buffer("scale", scale.to(torch.get_default_dtype()))

    def move_to_device_of(self, states: ArrayLike) -> None:
        """Inside ``torch.device("meta")``, or for states on the host, the default device counts."""
        default = torch.get_default_device()
        own = isinstance(states, Tensor) and not states.is_cpu and default.type != "meta"
        self.to(states.device if own else default)

    def check(self, forecast: Tensor, observation: Observation | None, components: int) -> None:
        name = type(self).__name__
        if forecast.shape[-1] != components:
            raise ValueError(
                f"this {name} was made for states of {components} components, but the ensemble has "
                f"{forecast.shape[-1]}; make it from states like the ensemble's"
            )
        if observation is None:
            raise ValueError(f"{name} needs an observation; for log_weights alone, write your own")

    def moments(self, values: Tensor) -> Moments:
        """Of values whose last dimension is that of ``centre``, with the members first of two."""
        mean, anomalies = centred(values)
        unit = self.scale.where(self.scale > 0, torch.inf)
        mean, anomalies = (cast_like(x / unit, unit) for x in (mean - self.centre, anomalies))
        variance = anomalies.square().sum(-2, keepdim=True) / (values.shape[-2] - 1)
        if not traced() and (mean.square() + variance > _FAR**2).any():
            warn(
                f"the ensemble is over {_FAR} standard deviations from the states that this "
                f"{type(self).__name__} was made from, so its correction is not to be trusted; "
                "make it from states that cover the ensemble's range"
            )
        return Moments(mean, anomalies, (variance + FLOOR**2).sqrt())


def innovations_of(forecast: Tensor, observation: Observation) -> Innovations:
    """Errors that only a likelihood describes count as large as the forecast's spread."""
    predicted = getattr(observation, "predicted", None)
    if predicted is None:
        predicted = observation.nearest(predict(observation.operator, forecast, observation._read))
    value = cast_like(observation.value, predicted).unsqueeze(-2)
    if predicted.shape[-1] != value.shape[-1]:
        raise ValueError(
            "this network needs an operator that gives one number for each value; give Learned a "
            "network of your own, which can read observation.predicted"
        )
    present = ~value.isnan()
    mean, anomalies = centred(predicted.where(present, 0.0))
    error = spread = anomalies.square().mean(-2, keepdim=True)
    if observation.variance is not None:
        error = torch.atleast_1d(upload_once(observation.variance, spread)).unsqueeze(-2)
    elif observation.covariance is not None:
        error = upload_once(diagonal(observation.covariance), spread).unsqueeze(-2)
    present = present & (error > 0)
    error, difference = error.where(present, 1.0), value.where(present, 0.0) - mean
    precision = (spread + error).rsqrt() * present
    log_weights = ((difference - anomalies).square() * present / error).sum(-1, keepdim=True) / -2
    return Innovations(difference * precision, anomalies * precision, precision, log_weights)


def as_climate(states: ArrayLike) -> Tensor:
    """Typical states as rows ``(n, Nz)`` in float64. On the meta device they are stand-ins."""
    rows = as_tensor(states, "states").detach()
    if rows.is_meta:
        rows = torch.arange(2, device="cpu")[:, None].expand(2, rows.shape[-1])
    rows = rows.cpu().double()
    if rows.ndim < 2 or rows.shape[:-1].numel() < 2 or not rows.isfinite().all():
        raise ValueError(
            f"states has shape {tuple(rows.shape)}; pass two or more finite states (..., Nz) that "
            "show the usual range of each component, such as a simulated truth"
        )
    rows = rows.flatten(0, -2)
    if (rows == rows[0]).all():
        raise ValueError("states are all the same; pass some that show each component's range")
    return rows


def zeroed(layer: nn.Linear) -> nn.Linear:
    """A last layer that starts with an output of zero."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
