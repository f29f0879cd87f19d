"""Evaluating a user's likelihood without letting one bad number stop the batch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_letf.core.modes import may_be_true, needs_grad, traced
from torch_letf.core.warnings import warn
from torch_letf.observation.densities import copy_of, log_prob, pad_dimensions, parts_of, rules_of

Likelihood = Callable[[Tensor], Distribution]


def log_densities(likelihood: Likelihood, predicted: Tensor, value: Tensor) -> tuple[Tensor, bool]:
    """The log density of ``value`` for each member.

    Args:
        likelihood: The user's function.
        predicted: ``(..., M, any)``.
        value: ``(..., 1, Ny)``, with NaN where it is missing.

    Returns:
        ``(..., M, Ny)``, or ``(..., M, 1)`` for a joint likelihood, and whether it is joint. The
        log density is 0 where the value is missing, −inf outside the support, and NaN where the
        distribution's parameters are invalid.
    """
    missing = value.isnan()
    # The compiler switches validation off by itself.
    with nullcontext() if torch.compiler.is_dynamo_compiling() else _VALIDATION.off():
        # A copy, because the function may work in place.
        distribution = checked(likelihood(predicted.clone()), predicted, value.shape[-1])
        joint = len(distribution.event_shape) == 1
        if joint and not traced() and (missing.any(-1) != missing.all(-1)).any():
            raise ValueError(
                "value is partly missing, which a joint likelihood cannot allow for; observe only "
                "the components that are there, or use covariance= or an elementwise likelihood"
            )
        terms = _columns(distribution, value).to(predicted.dtype)
        if joint:
            terms = terms.masked_fill(missing.any(-1, keepdim=True), torch.nan)
            missing = missing.all(-1, keepdim=True)
        if needs_grad(terms) and (may_be_true(~terms.isfinite()) or _has_zero_rate(distribution)):
            known = terms.detach().masked_fill(missing, -torch.inf)
            terms = _with_safe_gradient(likelihood, predicted, value, known)
            if not traced() and needs_grad(predicted) and not _has_zero_rate(distribution):
                _warn_of_moving_edge(known)
    return terms.masked_fill(missing, 0.0), joint


def _warn_of_moving_edge(terms: Tensor) -> None:
    """A support that holds a value for some members and not for others moves with the state."""
    if (terms.isneginf().any(-2) & terms.isfinite().any(-2)).any():
        warn(
            "the likelihood's support moves with the state and excludes some members, so the "
            "gradient lacks the term of its edge and may have the wrong sign; train with a "
            "likelihood that has no edge, or use torch.no_grad()"
        )


def _columns(distribution: Distribution, value: Tensor) -> Tensor:
    terms = log_prob(distribution, value)
    return terms[..., None] if distribution.event_shape else terms


def _with_safe_gradient(
    likelihood: Likelihood, predicted: Tensor, value: Tensor, terms: Tensor
) -> Tensor:
    """``terms`` again. Masking them would leave 0 × NaN in the gradient, so mask the inputs."""
    broken = ~terms.isfinite()

    def evaluate(given: Tensor) -> Tensor:
        distribution = likelihood(given.clone())
        distribution = _masked(distribution, broken[..., 0] if distribution.event_shape else broken)
        found = _columns(distribution, value.where(~broken, torch.nan))
        return found.to(terms.dtype).where(~broken, 0.0)

    # A stand-in also protects parameters on the way to the distribution, as in log(k h). If the
    # likelihood mixes the columns, only members that count for nothing can be masked.
    idle = broken.all(-1, keepdim=True) | terms.isnan().any(-1, keepdim=True)
    unused = broken if broken.shape == predicted.shape else broken.all(-1, keepdim=True)
    again = None if traced() else evaluate(predicted.where(~unused, 0.5))
    if again is None or not torch.allclose(again, terms.where(~broken, 0.0), 1e-6, 1e-20):
        again = evaluate(predicted.where(~idle, predicted.detach()))
    return terms + (again - again.detach())


def _masked(distribution: Distribution, broken: Tensor) -> Distribution:
    """A copy whose parameters have no gradient where ``broken``, and whose rates are not zero."""
    copied, rules, batch = copy_of(distribution), rules_of(distribution), distribution.batch_shape
    for name, part in list(vars(copied).items()):
        if isinstance(part, Distribution):
            setattr(copied, name, _masked(part, broken))
        elif isinstance(part, Tensor):
            if rules.get(name) is constraints.nonnegative:  # The derivative of 0 log r is NaN at 0.
                part = part + (part == 0).to(part.dtype) * torch.finfo(part.dtype).tiny
            events = rules[name].event_dim if name in rules else len(distribution.event_shape)
            if part.shape[: part.ndim - events] == batch and batch[: broken.ndim] == broken.shape:
                part = part.where(~pad_dimensions(broken, part.ndim), part.detach())
            setattr(copied, name, part)
    return copied


def _has_zero_rate(distribution: Distribution) -> bool:
    rates = [name for name, x in rules_of(distribution).items() if x is constraints.nonnegative]
    own = any(may_be_true(getattr(distribution, name) == 0) for name in rates)
    return own or any(_has_zero_rate(part) for part in parts_of(distribution).values())


class _Validation:
    """torch raises for the whole batch on one invalid number; `log_prob` marks it instead.

    Its switch is one class attribute for all threads. While any thread needs it off, that attribute
    is this descriptor, which reads as False in those threads and as its old value in the others.
    """

    def __init__(self) -> None:
        self._lock, self._threads, self._before = threading.Lock(), list[int](), True

    def __get__(self, instance: object, owner: type) -> bool:
        return self._before and threading.get_ident() not in self._threads

    def _is_installed(self) -> bool:
        return vars(Distribution)["_validate_args"] is self

    @contextmanager
    def off(self) -> Iterator[None]:
        with self._lock:
            if not self._is_installed():
                self._before, Distribution._validate_args = Distribution._validate_args, self  # type: ignore[assignment]
            self._threads.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._threads.remove(threading.get_ident())
                if not self._threads and self._is_installed():
                    Distribution._validate_args = self._before


_VALIDATION = _Validation()


def checked(distribution: object, predicted: Tensor, values: int | None = None) -> Distribution:
    """The likelihood's result, which must describe so many ``values`` for each member, or any."""
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"likelihood returned {type(distribution).__name__}; return a torch distribution, as "
            "in lambda hz: Laplace(hz, 2.0), or pass log-likelihoods of your own as log_weights"
        )
    batch, event = tuple(distribution.batch_shape), tuple(distribution.event_shape)
    shape, members = batch + event, tuple(predicted.shape[:-1])
    if shape[:-1] != members or len(event) > 1 or (values is not None and shape[-1] != values):
        raise ValueError(
            f"likelihood gave a distribution of batch shape {batch} and event shape {event} for "
            f"predicted observations of shape {tuple(predicted.shape)}; it must describe each "
            f"member's values, {(*members, values or 'Ny')}, so pass operator=[...] to say which "
            "are observed, and give one label's logits as hz[..., None, :]"
        )
    return distribution
