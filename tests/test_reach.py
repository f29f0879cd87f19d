"""Members without weight must not decide the shape of the analysis."""

import pickle

import pytest
import torch
from support import close, moments, randn

import torch_letf as tl
from torch_letf import functional
from torch_letf.solvers.reach import within_reach
from torch_letf.studies.names import named_filter

FILTERS = {
    "netf": tl.NETF,
    "hybrid": lambda **o: tl.Hybrid(tl.NETF(), **o),
    "etpf": lambda **o: tl.ETPF(tl.Sinkhorn(400), **o),
    "second-order": lambda **o: tl.SecondOrderETPF(tl.Sinkhorn(100), **o),
}
PLACES = torch.tensor([0.0, 3, -4, 5, 7, 10, 1e3, 1e5]).double()


def normal(members, components):
    """Each component has the quantiles of N(0, 1), and no correlation with the others."""
    z = torch.special.ndtri((torch.rand(members, components).argsort(0).double() + 0.5) / members)
    return z @ torch.linalg.cholesky(z.T.cov().view(components, -1)).inverse().T


def error_after_four_readings(letf, members, log_weights=None, unit=1.0):
    """Readings of 1 with variance 1 make 0.8 ± √0.2 of N(0, 1)."""
    reading = tl.Observation(unit, unit**2, operator=[0])
    for weights in (log_weights, None, None, None):
        members = letf(members, reading, log_weights=weights)
    first = members[..., 0] / unit
    return max((first.mean(-1) - 0.8).abs().max(), (first.std(-1) - 0.2**0.5).abs().max())


def with_rows(members, rows):
    """One ensemble for each place, with these rows moved there in the first component."""
    moved = rows + PLACES[:, None, None] * torch.eye(members.shape[1])[0]
    return torch.cat([members.expand(len(PLACES), -1, -1), moved], 1)


@pytest.mark.parametrize("way", ["plain", "fused", "localized"])
@pytest.mark.parametrize("name", FILTERS)
def test_one_far_member_changes_little(name, way):
    options = {"localization": tl.Localization(1.5)} if way == "localized" else {}
    members = with_rows(normal(100, 2), torch.zeros(1, 2))
    assert error_after_four_readings(FILTERS[name](fused=way == "fused", **options), members) < 0.1


@pytest.mark.parametrize(("count", "scatter"), [(8, 0), (70, 0), (70, 1)])
@pytest.mark.parametrize("name", FILTERS)
def test_padding_changes_little(name, count, scatter):
    members = with_rows(normal(50, 1), scatter * randn(count, 1))
    log_weights = torch.cat([torch.zeros(50), torch.full((count,), -torch.inf)])
    assert error_after_four_readings(FILTERS[name](), members, log_weights) < 0.1


@pytest.mark.parametrize("name", FILTERS)
def test_padding_with_a_fill_value_does_not_round_the_others_away(name):
    members = torch.cat([normal(50, 1), torch.full((70, 1), 1e12)]).float()
    log_weights = torch.cat([torch.zeros(50), torch.full((70,), -torch.inf)])
    assert error_after_four_readings(FILTERS[name](), members, log_weights) < 0.1


def test_a_heap_of_most_members_that_the_likelihood_rules_out_changes_little():
    members = with_rows(normal(50, 1), torch.zeros(70, 1))[-3:]
    assert error_after_four_readings(tl.NETF(), members) < 0.1


def test_a_member_is_far_in_one_small_component_of_many():
    members = with_rows(normal(200, 20), torch.zeros(1, 20)) * torch.logspace(-3, 1, 20)
    assert error_after_four_readings(tl.NETF(), members, unit=1e-3) < 0.1
    with pytest.warns(tl.DivergenceWarning, match="another shape"):
        assert error_after_four_readings(tl.NETF(reach=None), members[-2, 100:], unit=1e-3) > 0.2


def far_problem(members=30):
    points, weights = randn(members, 2), randn(members).softmax(0)
    points[0], weights[0] = 300.0, 1e-9
    return points, weights / weights.sum()


def squared_distances(points):
    return (points[:, :, None] - points[:, None]).square().sum(3)


@pytest.mark.parametrize(
    "solver", [tl.Sinkhorn(), tl.GeomLoss(), tl.Sinkhorn(cost=squared_distances)]
)
def test_a_plan_is_the_same_wherever_the_far_member_lies(solver):
    points, weights = far_problem()
    other = torch.cat([-3 * points[:1], points[1:]])
    close(solver(points, weights), solver(other, weights), 1e-6)


@pytest.mark.parametrize("letf", [tl.NETF(), tl.SecondOrderETPF()], ids=["netf", "second-order"])
def test_the_moments_are_still_the_weighted_ones(letf):
    points, weights = far_problem()
    analysis = letf(points, log_weights=weights.log())
    close(analysis, functional.apply_transform(points, letf.matrix(points, weights)), 1e-5)
    for found, expected in zip(moments(analysis), moments(points, weights), strict=True):
        close(found, expected, 1e-4)


CLOUDS = {
    "normal": lambda z: z,
    "skewed": lambda z: z + 0.1 * z**2,
    "mixed units": lambda z: z * torch.tensor([1, 1e6, 1e-6]),
    "second mode": lambda z: z + 100 * (torch.arange(40) < 6)[:, None] * torch.tensor([0, 1, 1]),
    "resampled": lambda z: z[torch.arange(40).clamp_min(25)],
    "constant": lambda z: z * torch.tensor([1, 1, 0]),
}


@pytest.mark.parametrize("cloud", CLOUDS)
def test_nothing_changes_where_no_member_is_far_even_beside_an_entry_where_one_is(cloud):
    members = CLOUDS[cloud](normal(40, 3)).repeat(2, 1, 1)
    members[1, 0, 0] = 30.0
    reading = tl.Observation(members[0, 0, 0] / 2, 0.1, operator=[0])
    for make in (tl.NETF, lambda **o: tl.ETPF(tl.Sinkhorn(**o))):
        found, printed = make()(members, reading), make(reach=None)(members, reading)
        assert torch.equal(found[0], printed[0])
        assert not torch.equal(found[1], printed[1])


@pytest.mark.parametrize("letf", [tl.NETF(), tl.ETPF(tl.Sinkhorn(10, 1e-13))], ids=["netf", "etpf"])
def test_gradients_and_tracing_with_a_far_member(letf):
    points, weights = far_problem(16)

    def analyse(points, log_weights):
        return letf(points, log_weights=log_weights)

    given = points.requires_grad_(), weights.log().requires_grad_()
    assert not torch.equal(within_reach(points[None], weights[None], 5.0)[0], points)
    assert torch.autograd.gradcheck(analyse, given, fast_mode=True)
    close(torch.vmap(analyse)(*(x[None] for x in given))[0], analyse(*given))


def test_the_cheap_screen_misses_nothing():
    points = randn(300, 25, 2) / torch.rand(300, 25, 1) ** 0.7
    points[::3, :14] = points[::3, :1]
    weights = (-points[..., 0].square() * torch.logspace(-1, 1, 300)[:, None]).softmax(1)
    found = within_reach(points, weights, 5.0)
    close(found, torch.vmap(lambda *x: within_reach(*x, 5.0))(points[None], weights[None])[0])
    assert 30 < (found != points).any((1, 2)).sum() < 270


@pytest.mark.parametrize("kind", [tl.NETF, tl.Sinkhorn, tl.GeomLoss])
def test_the_setting(kind):
    old = kind()
    del old.reach
    assert pickle.loads(pickle.dumps(old)).reach is None
    assert "reach" not in repr(kind())
    assert "reach=3.0" in repr(kind(reach=3))
    with pytest.raises(ValueError, match="reach must be positive"):
        kind().reach = 0


def test_a_rotation_without_a_cost_refuses_a_reach():
    with pytest.raises(ValueError, match="has none"):
        tl.NETF("random", reach=3)
    with pytest.raises(ValueError, match="has none"):
        functional.netf(*far_problem(), "symmetric", reach=3)


def test_the_studies_run_the_paper_as_printed():
    assert named_filter("netf").reach is named_filter("second-order:40").transport.reach is None
