"""The weight of an observation as a function of distance / radius."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_letf.core.precision import cast_like, has_float64, own_dtype
from torch_letf.localization.neighbours import call_on_its_device, to_numpy

Taper = Callable[[Tensor], Tensor]

_EDGE = 1 + 1e-9  # So that 3 × 0.1 is within a radius of 0.3.
_NEGLIGIBLE = 1e-16
_TRIED = np.geomspace(1e-3, 1e6, 4000)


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


class Trial(NamedTuple):
    """What trying a user's taper shows.

    Attributes:
        reach: The distance / radius beyond which it is negligible.
        learned: Whether it has parameters, or tensors on a device.
        shape: Its values, by which a change is noticed.
    """

    reach: float
    learned: bool
    shape: bytes


def is_learned(taper: Taper) -> bool:
    """It is also checked, unless it is still on the meta device."""
    with torch.device("cpu"):
        return any(x.is_meta for x in _tensors_of(taper)) or tried(taper).learned


def tried(taper: Taper) -> Trial:
    with torch.inference_mode(False), torch.enable_grad():
        result = call_on_its_device(partial(_called, taper), "taper", _TRIED)
    learned = bool(_tensors_of(taper)) or getattr(result, "requires_grad", False)
    learned = learned or not getattr(result, "is_cpu", True)
    values = to_numpy(result, "the result of taper")
    end = np.flatnonzero(values > _NEGLIGIBLE).max(initial=0) + 1
    _check(values if values.shape != _TRIED.shape else values[:end], _TRIED[:end])
    return Trial(float(_TRIED[end]) if end < len(_TRIED) else np.inf, learned, values.tobytes())


def evaluate(taper: Taper, r: np.ndarray) -> np.ndarray:
    """The taper's values, checked, with rounding noise about zero removed."""
    values = to_numpy(
        call_on_its_device(partial(_called, taper), "taper", r), "the result of taper"
    )
    _check(values, r)
    return np.where(values > _NEGLIGIBLE, values, 0.0)


def at(taper: Taper, distance: Tensor, radius: Tensor | float) -> Tensor:
    """The taper with its gradients. It is zero at a distance that is not finite."""
    near = distance < torch.inf
    r = distance.where(near, 0.0) / radius
    values = cast_like(_called(taper, r.flatten()), r).view(r.shape)
    return values.where(near & (values > _NEGLIGIBLE), 0.0)


def _tensors_of(taper: Taper) -> list[Tensor]:
    module = getattr(taper, "__self__", taper)  # It may be a module's method.
    return [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []


def _called(taper: Taper, r: Tensor) -> Tensor:
    """A module is called where its parameters are, and a network in their dtype."""
    own = _tensors_of(taper)
    if not own:
        return taper(r)
    dtype = own_dtype(taper) or (r.dtype if has_float64(own[0].device.type) else torch.float32)
    return taper(r.to(dtype).to(own[0].device))


def _check(values: np.ndarray, r: np.ndarray) -> None:
    if values.shape != r.shape:
        raise ValueError(f"taper gave the shape {values.shape}; make it elementwise")
    wrong = ~((values > -1e-9) & (values < np.inf))
    if wrong.any():
        raise ValueError(
            f"taper is {values[wrong][0]:g} at distance / radius = {r[wrong][0]:g}; it must be "
            "finite and not negative, so clamp it at 0"
        )
