"""Drawing what members would be measured as."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.linalg import diagonal
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like, product
from torch_letf.observation.errors import correlation_root, standardised
from torch_letf.observation.likelihood import Likelihood, checked


def gaussian_errors(variance: Tensor | None, covariance: Tensor | None, batch: Batch) -> Tensor:
    """For the predicted observations ``batch.like``. They are NaN where the variance is."""
    members, size = batch.like.shape[-2:]
    name = "variance" if covariance is None else "covariance"
    variance = variance if covariance is None else diagonal(covariance)
    assert variance is not None
    variance = torch.atleast_1d(at_least_float32(variance))
    if variance.shape[-1] != size and not (covariance is None and variance.shape[-1] == 1):
        raise ValueError(
            f"{name} is for {variance.shape[-1]} value(s) but the operator gives {size}; pass "
            "operator=[...] to say which are observed"
        )
    if not traced() and (variance < 0).any():
        raise ValueError(f"{name} is negative for a value; pass a positive one, or NaN")
    errors = batch.random(torch.randn, members, size)
    if covariance is not None:
        root = correlation_root(standardised(covariance)[1])
        errors = product(errors, batch.flatten(root, name, 2).mT)
    known = ~variance.isnan()
    errors = errors * batch.flatten(variance.where(known, 1.0).sqrt(), name, 1)[:, None]
    return batch.unflatten(errors.where(batch.flatten(known, name, 1)[:, None] > 0, torch.nan))


def sampled(likelihood: Likelihood, predicted: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draws from the likelihood, with gradients if its distribution has them."""
    failed = ~predicted.isfinite()  # One such number would stop a sampler for the whole batch.
    distribution = checked(likelihood(predicted.where(~failed, 0.5)), predicted)
    with _seeded_by(generator, predicted.device):
        found = distribution.rsample() if distribution.has_rsample else distribution.sample()
    failed = failed if found.shape == failed.shape else failed.any(-1, keepdim=True)
    return cast_like(found, predicted).where(~failed, torch.nan)


@contextmanager
def _seeded_by(generator: torch.Generator | None, device: torch.device) -> Iterator[None]:
    """torch's distributions take no generator, so the global one follows it for a moment."""
    if generator is None:
        yield
        return
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if not on_cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            getattr(torch, device.type).set_rng_state(state, device)
        yield
