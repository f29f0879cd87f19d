"""Evaluating a user's likelihood without letting one bad number stop the batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


def log_densities(
    likelihood: Callable[[Tensor], Distribution], predicted: Tensor, value: Tensor
) -> tuple[Tensor, bool]:
    """The log density of ``value`` for each member.

    Args:
        likelihood: The user's function.
        predicted: ``(..., M, Ny)``.
        value: ``(..., 1, Ny)``, with NaN where it is missing.

    Returns:
        ``(..., M, Ny)``, or ``(..., M, 1)`` for a joint likelihood, and whether it is joint. The
        log density is 0 where the value is missing, −inf outside the support, and NaN where the
        distribution's parameters are invalid.
    """
    missing = value.isnan()
    with _no_validation():
        distribution = _checked(likelihood(predicted), predicted)
        joint = len(distribution.event_shape) == 1
        if joint and (missing.any(-1) != missing.all(-1)).any():
            raise ValueError(
                "value is partly missing, which a joint likelihood cannot allow for; observe only "
                "the components that are there, or use covariance= or an elementwise likelihood"
            )
        value = value.expand_as(predicted)
        terms = _log_prob(distribution, value).to(predicted.dtype)
        missing = missing[..., :1] if joint else missing
        broken = missing | ~terms.isfinite()
        if terms.requires_grad and broken.any():
            # Masking the result would leave 0 × NaN in the gradient, so mask the inputs.
            distribution = likelihood(predicted.where(~broken, predicted.detach()))
            harmless = _log_prob(distribution, _harmless(distribution, value, broken, predicted))
            terms = harmless.to(predicted.dtype).where(~broken, terms.detach())
    return terms.masked_fill(missing, 0.0), joint


@contextmanager
def _no_validation() -> Iterator[None]:
    """torch raises for the whole batch on one invalid number; `_log_prob` marks it instead."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _checked(distribution: object, predicted: Tensor) -> Distribution:
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"likelihood returned {type(distribution).__name__}; return a torch distribution, as "
            "in lambda hz: Laplace(hz, 2.0), or pass log-likelihoods of your own as log_weights"
        )
    shape = distribution.batch_shape + distribution.event_shape
    if shape != predicted.shape or len(distribution.event_shape) > 1:
        raise ValueError(
            f"likelihood gave a distribution of batch shape {tuple(distribution.batch_shape)} and "
            f"event shape {tuple(distribution.event_shape)} for predicted observations of shape "
            f"{tuple(predicted.shape)}; it must describe that shape, member by member"
        )
    distribution._validate_args = False
    return distribution


def _log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    terms = distribution.log_prob(value)
    try:
        support, rules = distribution.support, distribution.arg_constraints
    except NotImplementedError:  # A user's own class need not declare them.
        support, rules = None, {}
    if support is not None and not constraints.is_dependent(support):
        inside = support.check(value)
        terms = terms.where(inside.all(-1) if inside.ndim > terms.ndim else inside, -torch.inf)
    for name, rule in rules.items():
        if name in vars(distribution) and not constraints.is_dependent(rule):
            valid = rule.check(getattr(distribution, name))
            terms = terms.where(valid, torch.nan) if valid.shape == terms.shape else terms
    return terms[..., None] if distribution.event_shape else terms


def _harmless(
    distribution: Distribution, value: Tensor, broken: Tensor, predicted: Tensor
) -> Tensor:
    """``value``, with something of finite density in place of its ``broken`` parts."""
    for stand_in in (1.0, 0.5, 0.0, predicted.detach()):
        value = value.where(~broken, stand_in)
        with torch.no_grad():
            broken = broken & ~_log_prob(distribution, value).isfinite()
    return value
