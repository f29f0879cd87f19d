"""A distribution's log density, with its support respected at every depth.

torch checks a support only to raise an error, and its formulas give ordinary numbers outside it. So
each part of a distribution is evaluated here at a point inside its own support, which keeps the
gradient finite, and −inf is added where the value was not such a point.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from torch_letf.core.modes import may_be_true, needs_grad

_DEPENDENT = type(constraints.dependent)  # The compiler cannot follow `is_dependent`.
_DEFINITE = type(constraints.positive_definite)
# They say less than their parts do, and a mixture's asks for all components where one is enough.
_DERIVED_SUPPORTS = Independent.support, MixtureSameFamily.support, TransformedDistribution.support


def log_prob(distribution: Any, value: Tensor) -> Tensor:
    """It is −inf outside the support and at NaN, and NaN where a parameter is invalid."""
    shape = distribution.batch_shape + distribution.event_shape
    value = value.expand(torch.broadcast_shapes(value.shape, shape))
    kind, rank = type(distribution), value.ndim - len(distribution.event_shape)
    outside: Tensor | float = 0.0
    if not any(kind.support is x for x in _DERIVED_SUPPORTS):
        value, outside = _move_inside(_declared(distribution, "support", constraints.real), value)
        outside = _sum_events(outside, rank)
    if kind.log_prob is Independent.log_prob:
        terms = _sum_events(log_prob(distribution.base_dist, value), rank)
    elif kind.log_prob is MixtureSameFamily.log_prob:
        terms = _of_mixture(distribution, value.unsqueeze(rank), rank)
    elif kind.log_prob is TransformedDistribution.log_prob:
        terms = _of_transformed(distribution, value, rank)
    else:
        terms = kind.log_prob(_with_checked_parts(distribution), value)
    return _where_valid(distribution, terms + outside)


def _of_mixture(mixture: MixtureSameFamily, value: Tensor, rank: int) -> Tensor:
    components, weights = mixture.component_distribution, mixture.mixture_distribution
    terms = log_prob(components, value)
    if needs_grad(terms) and may_be_true(zero := terms.isneginf()):  # It may have no derivative.
        terms = log_prob(components, value.where(~pad_dimensions(zero, value.ndim), torch.nan))
    terms = terms + weights.logits.log_softmax(-1)
    empty = terms.isneginf().all(rank)
    total = terms.masked_fill(empty[..., None], 0.0).logsumexp(rank)
    return _where_valid(weights, total.masked_fill(empty, -torch.inf))


def _of_transformed(distribution: TransformedDistribution, value: Tensor, rank: int) -> Tensor:
    terms, transforms = value.new_zeros(()), list(distribution.transforms)
    while transforms:
        transform = transforms.pop()
        if isinstance(transform, ComposeTransform):
            transforms += transform.parts
            continue
        image, outside = _move_inside(transform.codomain, value)
        value = transform.inv(image)
        stretch = transform.log_abs_det_jacobian(value, image)
        terms = terms + _sum_events(outside, rank) - _sum_events(stretch, rank)
    return terms + _sum_events(log_prob(distribution.base_dist, value), rank)


def _move_inside(support: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """``value`` with a point of the support where it lies outside, and −inf there or else 0."""
    support = constraints.real if isinstance(support, _DEPENDENT) else support
    inside = support.check(value)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete:
        point = 0 if low is None else low
    elif low is None:
        point = 0.5 if high is None else high - 1
    else:
        point = low + 1 if high is None else (low + high) / 2
    outside = torch.zeros_like(inside, dtype=value.dtype).where(inside, -torch.inf)
    return value.where(pad_dimensions(inside, value.ndim), point), outside


def _where_valid(distribution: Distribution, terms: Tensor) -> Tensor:
    for name, rule in rules_of(distribution).items():
        valid = _obeys(rule, getattr(distribution, name))
        terms = terms.where(valid, torch.nan) if valid.shape == distribution.batch_shape else terms
    return terms


def _obeys(rule: Any, parameter: Tensor) -> Tensor:
    if not isinstance(rule, _DEFINITE):
        return rule.check(parameter)
    # torch's own check branches on the numbers, which the compiler cannot follow.
    symmetric = parameter.isclose(parameter.mT, atol=1e-6).flatten(-2).all(-1)
    return symmetric & (torch.linalg.cholesky_ex(parameter).info == 0)


def _with_checked_parts(distribution: Distribution) -> Distribution:
    """A user's own class may hold other distributions, whose supports count too."""
    copied = copy_of(distribution)
    if not type(distribution).__module__.startswith("torch."):
        for name, part in parts_of(distribution).items():
            setattr(copied, name, checked := copy_of(part))
            checked.log_prob = partial(log_prob, part)
    return copied


def copy_of(distribution: Distribution) -> Any:
    """A shallow copy that does not validate. The compiler cannot follow ``copy.copy``."""
    copied = object.__new__(type(distribution))
    copied.__dict__.update(distribution.__dict__)
    copied._validate_args = False
    return copied


def parts_of(distribution: Distribution) -> dict[str, Distribution]:
    return {name: x for name, x in vars(distribution).items() if isinstance(x, Distribution)}


def rules_of(distribution: Distribution) -> dict[str, Any]:
    """The constraints of the parameters that it holds itself."""
    rules, held = _declared(distribution, "arg_constraints", {}).items(), vars(distribution)
    return {name: x for name, x in rules if name in held and not isinstance(x, _DEPENDENT)}


def _declared(distribution: Distribution, name: str, default: Any) -> Any:
    try:
        return getattr(distribution, name) or default
    except NotImplementedError:  # A user's own class need not declare it.
        return default


def pad_dimensions(mask: Tensor, count: int) -> Tensor:
    """With trailing dimensions of length 1, up to this ``count``."""
    return mask.reshape((*mask.shape, *(1,) * (count - mask.ndim)))


def _sum_events(terms: Tensor, rank: int) -> Tensor:
    return terms.flatten(rank).sum(rank) if terms.ndim > rank else terms
