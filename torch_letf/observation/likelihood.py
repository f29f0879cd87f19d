"""Evaluating a user's likelihood without letting one bad number stop the batch."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_letf.core.arrays import fits
from torch_letf.core.modes import may_be_true, needs_grad, traced

Likelihood = Callable[[Tensor], Distribution]

_DEPENDENT = type(constraints.dependent)  # The compiler cannot follow `is_dependent`.


def log_densities(likelihood: Likelihood, predicted: Tensor, value: Tensor) -> tuple[Tensor, bool]:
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
    # The compiler switches validation off by itself.
    with nullcontext() if torch.compiler.is_dynamo_compiling() else _VALIDATION.off():
        distribution = checked(likelihood(predicted), predicted)
        joint = len(distribution.event_shape) == 1
        if joint and not traced() and (missing.any(-1) != missing.all(-1)).any():
            raise ValueError(
                "value is partly missing, which a joint likelihood cannot allow for; observe only "
                "the components that are there, or use covariance= or an elementwise likelihood"
            )
        value = value.expand_as(predicted)
        terms = _log_prob(distribution, value).to(predicted.dtype)
        if joint:
            terms = terms.masked_fill(missing.any(-1, keepdim=True), torch.nan)
            missing = missing.all(-1, keepdim=True)
        if needs_grad(terms):
            broken = missing | ~terms.isfinite()
            if may_be_true(broken) or any(
                may_be_true(x == 0) for x in _rates(distribution).values()
            ):
                terms = _with_safe_gradient(likelihood, predicted, value, terms.detach(), broken)
    return terms.masked_fill(missing, 0.0), joint


def _with_safe_gradient(
    likelihood: Likelihood, predicted: Tensor, value: Tensor, terms: Tensor, broken: Tensor
) -> Tensor:
    """``terms`` again. Masking them would leave 0 × NaN in the gradient, so mask the inputs."""

    def evaluate(stand_in: Tensor | float) -> Tensor:
        distribution = _masked(likelihood(predicted.where(~broken, stand_in)), broken)
        harmless = _harmless(distribution, value, broken, predicted)
        return _log_prob(distribution, harmless).to(terms.dtype).where(~broken, 0.0)

    # A stand-in also protects parameters on the way to the distribution, as in log(k h). It must
    # not be used if the likelihood mixes the components.
    again = None if traced() else evaluate(0.5)
    if again is None or not torch.allclose(again, terms.where(~broken, 0.0), 1e-6, 1e-20):
        again = evaluate(predicted.detach())
    return terms + (again - again.detach())


def _masked(distribution: Distribution, broken: Tensor) -> Distribution:
    """A copy whose parameters have no gradient where ``broken``, and whose rates are not zero."""
    # The compiler cannot copy one, and this one is new anyway.
    copied = distribution if torch.compiler.is_dynamo_compiling() else copy.copy(distribution)
    for name, rate in _rates(distribution).items():  # The derivative of 0 log r is NaN at r = 0.
        setattr(copied, name, rate + (rate == 0).to(rate.dtype) * torch.finfo(rate.dtype).tiny)
    for name, part in list(vars(copied).items()):
        if isinstance(part, Distribution):
            setattr(copied, name, _masked(part, broken))
        elif isinstance(part, Tensor) and fits(broken.shape, part.shape):
            setattr(copied, name, part.where(~broken, part.detach()))
    return copied


def _rates(distribution: Distribution) -> dict[str, Tensor]:
    rules = _declared(distribution)[1].items()
    names = [name for name, rule in rules if rule is constraints.nonnegative]
    return {name: getattr(distribution, name) for name in names if name in vars(distribution)}


class _Validation:
    """torch raises for the whole batch on one invalid number; `_log_prob` marks it instead.

    Its switch is one class attribute for all threads. While any thread needs it off, that
    attribute is this object, which is false in those threads and keeps its old value in the others.
    """

    def __init__(self) -> None:
        self._lock, self._threads, self._before = threading.Lock(), list[int](), True

    def __bool__(self) -> bool:
        return self._before and threading.get_ident() not in self._threads

    @contextmanager
    def off(self) -> Iterator[None]:
        with self._lock:
            if Distribution._validate_args is not self:
                self._before, Distribution._validate_args = Distribution._validate_args, self  # type: ignore[assignment]
            self._threads.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._threads.remove(threading.get_ident())
                if not self._threads and Distribution._validate_args is self:
                    Distribution._validate_args = self._before


_VALIDATION = _Validation()


def checked(distribution: object, predicted: Tensor) -> Distribution:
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


def _declared(distribution: Distribution) -> tuple[Any, dict[str, Any]]:
    try:
        return distribution.support, distribution.arg_constraints
    except NotImplementedError:  # A user's own class need not declare them.
        return None, {}


def _log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    terms, (support, rules) = distribution.log_prob(value), _declared(distribution)
    if support is not None and not isinstance(support, _DEPENDENT):
        inside = support.check(value)
        terms = terms.where(inside.all(-1) if inside.ndim > terms.ndim else inside, -torch.inf)
    for name, rule in rules.items():
        if name in vars(distribution) and not isinstance(rule, _DEPENDENT):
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
