"""``capturable=True``: entering that mode, and refusing what has no fixed sequence of operators."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torch_letf.core.modes import call_capturing
from torch_letf.core.warnings import ConvergenceWarning, name_entries, warn

_REMEDIES = {
    "fused": "its kernels are no operators of torch's",
    "replace_failed": "it changes the ensemble's size",
    "bounds": "they iterate until the members fit; use the constraints of a StateLayout",
    "adaptive_inflation": "it needs eigenvalues; use inflation or relaxation",
    "checkpoint": "it reads the numbers to save them",
}


def call_captured(
    method: Callable[..., Any], letf: Any, ensemble: Any, observation: Any, weights: Any, draws: Any
) -> Any:
    """Call one of the base class's public methods again, in the capturable mode."""
    check_capturable(letf)
    return call_capturing(method, letf, ensemble, observation, log_weights=weights, generator=draws)


def check_capturable(letf: Any) -> None:
    """The mode holds for the whole step, so every filter in it has to agree."""
    name = type(letf).__name__
    for option, remedy in _REMEDIES.items():
        value = getattr(letf, option, None)
        if value is not None and value is not False:
            raise ValueError(f"{name} cannot have {option} and capturable=True, because {remedy}")
    if letf.capturable is False:
        raise ValueError(
            f"{name} has capturable=False, but is in one step with a filter that has "
            "capturable=True; leave one of them out"
        )
    if getattr(letf, "steps", 0) is None and hasattr(letf, "max_steps"):
        raise ValueError(f"{name} cannot choose its steps with capturable=True; pass steps=")
    for part in letf._inner:
        check_capturable(getattr(letf, part))


def report_unconverged(letf: nn.Module, converged: Tensor) -> None:
    """A run's warning, from the flags ``(K, ...)`` of its last cycles. A step gives none."""
    warn(
        f"{type(letf).__name__} failed in {name_entries(~converged.all(0))}, in "
        f"{int((~converged).sum(0).max())} of the last {len(converged)} cycles, which "
        "Run.converged flags; give its solvers more iterations, or run it without "
        "capturable=True to learn the cause",
        ConvergenceWarning,
    )
