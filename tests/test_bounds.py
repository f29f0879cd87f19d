import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, every_filter, problem, randn, seeded

import torch_letf as tl


def confined(members, low, high):
    """The bounds alone, on one component: an observation this vague changes nothing."""
    return tl.ESRF(bounds=(low, high))(members[:, None], tl.Observation(0, 1e300))[:, 0]


def largest_variance(count, mean, low, high):
    """As many members as possible on the upper bound, one between, the rest on the lower."""
    above = np.clip(count * (mean - low) / (high - low) - np.arange(count), 0, 1)
    return np.var(low + (high - low) * above)


@every_filter
def test_members_end_inside_with_their_mean_and_variance(make):
    ensemble, observation = problem(members=40)
    options = {"inflation": 1.1, "rejuvenation": 0.2}
    free = make(**options)(ensemble, observation, generator=seeded())
    low = free.mean(0) - torch.tensor([0.7, 1.0, 50]) * free.std(0)
    found = make(bounds=(low, None), **options)(ensemble, observation, generator=seeded())
    assert (free < low).any()
    assert (found >= low).all()
    close(found.mean(0), free.mean(0), 1e-12)
    close(found.var(0), free.var(0), 1e-12)
    assert torch.equal(found[:, 2], free[:, 2])


@given(
    seed=st.integers(0, 99),
    count=st.integers(2, 60),
    below=st.floats(0.01, 3),
    above=st.floats(0.01, 3),
    ties=st.booleans(),
)
def test_the_variance_is_kept_as_far_as_the_bounds_allow(seed, count, below, above, ties):
    rng = np.random.default_rng(seed)
    for _ in range(5):
        members = rng.normal(size=count) ** 3
        members = np.sign(members) if ties else members
        low, high = members.mean() - below, members.mean() + above
        found = confined(torch.tensor(members), low, high).numpy()
        assert low <= found.min() <= found.max() <= high
        close(found.mean(), members.mean())
        close(found.var(), min(members.var(), largest_variance(count, members.mean(), low, high)))
        assert (np.diff(found[np.lexsort((found, members))]) >= -1e-12).all()


@pytest.mark.parametrize(("bounds", "expected"), [((5, None), 5), ((-9, -4), -4), ((1, 1), 1)])
def test_a_mean_outside_sends_every_member_to_that_bound(bounds, expected):
    assert (confined(randn(10), *bounds) == expected).all()


@pytest.mark.parametrize(("offset", "unit"), [(101325, 100), (0, 1e-9)])
def test_float32_in_any_unit(offset, unit):
    members = randn(30)
    found = confined((offset + unit * members).float(), offset - unit, None)
    close((found.double() - offset) / unit, confined(members, -1, None), 1e-3)
