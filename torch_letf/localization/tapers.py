"""The weight of an observation as a function of distance / radius."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_letf.localization.neighbours import to_numpy

Taper = Callable[[Tensor], Tensor]

_EDGE = 1 + 1e-9  # So that 3 × 0.1 is within a radius of 0.3.
_NEGLIGIBLE = 1e-16


def gaspari_cohn(r: Tensor) -> Tensor:
    """Gaspari and Cohn's fifth-order polynomial: 1 at 0, 5 / 24 at 1, and 0 from 2."""
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that it does not cancel to a negative number near 2.
    far = (2 - r).clamp_min(0) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r.clamp_min(1))
    return near.where(r <= 1, far)


def step(r: Tensor) -> Tensor:
    """1 up to and including 1, then 0."""
    return (r <= max(_EDGE, 1 + 2 * torch.finfo(r.dtype).eps)).to(r.dtype)


NAMED: dict[str, tuple[Taper, float]] = {"gaspari-cohn": (gaspari_cohn, 2.0), "step": (step, _EDGE)}
"""Each built-in taper, and the distance / radius beyond which it is zero."""


def evaluate(taper: Taper, r: np.ndarray) -> np.ndarray:
    """The taper's values, checked, with rounding noise about zero removed."""
    values = to_numpy(taper(torch.from_numpy(r)), "the result of taper")
    if values.shape != r.shape:
        raise ValueError(f"taper maps shape {r.shape} to {values.shape}; make it elementwise")
    wrong = ~((values > -1e-9) & (values < np.inf))
    if wrong.any():
        raise ValueError(
            f"taper is {values[wrong][0]:g} at distance / radius = {r[wrong][0]:g}; it must be "
            "finite and not negative, so clamp it at 0"
        )
    return np.where(values > _NEGLIGIBLE, values, 0.0)


def at(taper: Taper, distance: Tensor, radius: Tensor) -> Tensor:
    """The taper with a gradient for the radius. It is zero at a distance that is not finite."""
    near = distance < torch.inf
    values = taper(distance.where(near, 0.0) / radius)
    return values.where(near & (values > _NEGLIGIBLE), 0.0)


def reach(taper: Taper) -> float:
    """The distance / radius beyond which a user's taper is negligible, found by trying it."""
    r = np.geomspace(1e-3, 1e6, 4000)
    values = to_numpy(taper(torch.from_numpy(r.copy())), "the result of taper")
    if values.shape != r.shape or values[-1] > _NEGLIGIBLE:
        return np.inf
    return float(r[np.flatnonzero(values > _NEGLIGIBLE).max(initial=-1) + 1])
