import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from support import TIGHT, Largest, close, every_tight_filter, randn, seeded
from torch.distributions import Laplace

import torch_letf as tl


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999), term by term."""
    r = np.maximum(r, 1e-300)
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


def euclidean(a, b, period=np.inf):
    gap = np.abs(a[:, None] - b[None])
    return np.linalg.norm(np.minimum(gap % period, period - gap % period), axis=-1)


def great_circles(a, b):
    (lat, lon), (other_lat, other_lon) = np.radians(a).T[..., None], np.radians(b).T
    half = np.sin((lat - other_lat) / 2) ** 2
    half = half + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * np.arcsin(np.sqrt(half))


def site_by_site(make, ensemble, observation, places, tapers):
    """Each location's components through an unlocalized filter. The operator is componentwise."""
    result, operator = ensemble.clone(), observation.operator
    errors = observation.covariance
    if errors is None:
        errors = torch.diag(observation.variance)
    for place in np.unique(np.nan_to_num(places, nan=-99), axis=0):
        own = (np.nan_to_num(places, nan=-99) == place).all(1)
        taper = torch.tensor(tapers[own][0])
        seen = (taper > 0) & ~observation.value.isnan()
        if seen.any():
            # The other components ride along at no cost, so that the operator can read them.
            letf = make(scale=np.where(own, 1, 1e30))
            block = errors[seen][:, seen] / torch.outer(taper[seen], taper[seen]).sqrt()
            local = tl.Observation(
                observation.value[seen], covariance=block, operator=operator[seen]
            )
            result[:, own] = letf(ensemble, local, generator=seeded())[:, own]
    return result


@pytest.mark.parametrize("rotation", ["symmetric", "random"])
def test_a_step_wider_than_the_domain_is_the_global_esrf(rotation):
    ensemble, observation = randn(2, 8, 10), tl.Observation(randn(2, 10), 0.5)
    local = tl.ESRF(rotation, localization=tl.Localization(10, taper="step"))
    expected = tl.ESRF(rotation)(ensemble, observation, generator=seeded())
    close(local(ensemble, observation, generator=seeded()), expected)


@pytest.mark.parametrize("name", [n for n in TIGHT if not n.startswith(("hybrid", "temp", "enkf"))])
@pytest.mark.parametrize("correlated", [False, True])
def test_each_site_is_a_plain_filter_with_variances_divided_by_the_taper(name, correlated):
    """Scattered points, one to three variables each, and a global parameter, on a cylinder."""
    rng = np.random.default_rng(1)
    places = np.repeat(rng.uniform(0, 10, (9, 2)), [1, 2, 3] * 3, axis=0)
    places = rng.permutation(np.vstack([places, [np.nan, np.nan]]))
    stations, period = rng.uniform(0, 10, (11, 2)), np.array([10, np.inf])
    tapers = gaspari_cohn(euclidean(places, stations, period) / 1.7)
    tapers[np.isnan(places[:, 0])] = 1
    root, values = randn(11, 30), randn(11).index_fill(0, torch.tensor([3]), torch.nan)
    errors = {"covariance": root @ root.T / 30} if correlated else {"variance": randn(11).exp()}
    observation = tl.Observation(values, operator=randn(11, 19) / 4, locations=stations, **errors)
    ensemble, localization = randn(7, 19), tl.Localization(1.7, places, period=[10, None])
    letf = TIGHT[name](localization=localization)

    found = letf(ensemble, observation, generator=seeded())
    close(found, site_by_site(TIGHT[name], ensemble, observation, places, tapers), 1e-7)
    matrices = letf.transform(ensemble, observation, generator=seeded())[localization.sites(19)]
    close(torch.einsum("kij,ik->jk", matrices, ensemble), found, 1e-7)


def test_a_localized_hybrid_is_its_stages_each_with_its_own_localization():
    ensemble, y = randn(2, 8, 10), randn(2, 10)
    narrow, wide = tl.Localization(1), tl.Localization(3, period=10)
    letf = tl.Hybrid(tl.NETF(localization=narrow), alpha=0.25, localization=wide)
    first = tl.NETF(localization=narrow)(ensemble, tl.Observation(y, 4.0))
    expected = tl.ESRF(localization=wide)(first, tl.Observation(y, 4 / 3))
    close(letf(ensemble, tl.Observation(y, 1.0)), expected)
    matrices = letf.transform(ensemble, tl.Observation(y, 1.0))
    close(torch.einsum("bkij,bik->bjk", matrices, ensemble), expected)


def test_a_global_particle_stage_can_precede_an_letkf():
    ensemble, y, local = randn(8, 10), randn(10), tl.ESRF(localization=tl.Localization(2))
    found = tl.Hybrid(tl.ETPF(), local).analyse(ensemble, tl.Observation(y, 1.0))
    half = tl.Observation(y, 2.0)
    close(found.ensemble, local(tl.ETPF()(ensemble, half), half))
    assert found.weights.shape == (8,)


def test_target_ess_is_met_at_each_site_and_the_kalman_stage_takes_the_rest():
    ensemble, y = randn(3, 20, 6), randn(3, 6)
    letf = tl.Hybrid(tl.NETF(), target_ess=0.7, localization=tl.Localization(0.4))
    found = letf.analyse(ensemble, tl.Observation(y, 0.05))
    close(found.ess, np.full((3, 6), 14))
    alone = tl.Hybrid(tl.NETF(), target_ess=0.7)(
        ensemble.mT[..., None], tl.Observation(y[..., None], 0.05)
    )
    close(found.ensemble, alone[..., 0].mT)


@every_tight_filter
@pytest.mark.parametrize("localized", [False, True])
@pytest.mark.parametrize("errors", ["variance", "covariance", "likelihood"])
def test_a_missing_value_equals_leaving_it_out(make, localized, errors):
    ensemble, y, covariance = randn(2, 7, 5), randn(2, 5), torch.eye(5) + 0.3
    letf = make(localization=tl.Localization(1.5) if localized else None)

    def analyse(values, used):
        given = {
            "variance": {"variance": 1.0},
            "covariance": {"covariance": covariance[used][:, used]},
            "likelihood": {"variance": 1.0, "likelihood": lambda hz: Laplace(hz, 1.0)},
        }[errors]
        observation = tl.Observation(values[:, used], operator=used, **given)
        return letf.analyse(ensemble, observation, generator=seeded())

    gappy, everything = y.clone(), [0, 1, 2, 3, 4]
    gappy[1, 2] = torch.nan
    found = analyse(gappy, everything)
    for entry, expected in enumerate([analyse(y, everything), analyse(y, [0, 1, 3, 4])]):
        members = found.ensemble[entry], expected.ensemble[entry]
        close(*(x.mean(0) if make is tl.EnKF else x for x in members), 1e-8)  # It draws for each.
        close(found.log_likelihood[entry], expected.log_likelihood[entry])


@every_tight_filter
def test_a_site_that_sees_nothing_keeps_its_forecast(make):
    ensemble = randn(2, 6, 12)
    observation = tl.Observation([[0.5, 0.5], [0.5, np.nan]], 1.0, operator=[0, 11])
    unchanged = (make(localization=tl.Localization(1))(ensemble, observation) == ensemble).all(1)
    assert unchanged.tolist() == [[False] * 2 + [True] * 8 + [False] * 2, [False] * 2 + [True] * 10]


def local_weights(localization, ensemble, observation):
    return tl.NETF(localization=localization).analyse(ensemble, observation).weights


def test_a_likelihood_is_tapered_and_the_log_likelihood_is_not():
    ensemble = randn(6, 8)
    observation = tl.Observation(randn(8), likelihood=lambda hz: Laplace(hz, 2.0))
    found = tl.NETF(localization=tl.Localization(2)).analyse(ensemble, observation)
    tapers = torch.tensor(gaspari_cohn(np.abs(np.arange(8)[:, None] - np.arange(8)) / 2))
    close(found.weights, (tapers @ (observation.value - ensemble).abs().T / -2).softmax(1))
    close(found.log_likelihood, tl.NETF().analyse(ensemble, observation).log_likelihood)


@pytest.mark.parametrize(
    ("taper", "reference"),
    [
        ("step", lambda r: 1.0 * (r <= 1)),
        ("gaspari-cohn", gaspari_cohn),
        (lambda r: torch.exp(-(r**2) / 2), lambda r: np.exp(-(r**2) / 2)),
        (lambda r: 1 / (1 + r), lambda r: 1 / (1 + r)),
    ],
)
@pytest.mark.parametrize("period", [None, 5])
def test_tapers_on_a_three_dimensional_grid(taper, reference, period):
    grid = np.array(list(np.ndindex(5, 4, 3)), dtype=float) - 2
    ensemble, y = randn(5, 60), randn(60)
    found = local_weights(
        tl.Localization(1, grid, period=period, taper=taper), ensemble, tl.Observation(y, 9)
    )
    tapers = torch.tensor(reference(euclidean(grid, grid, period or np.inf)))
    close(found, (tapers @ (y - ensemble).square().T / -18).softmax(1))


def test_a_distance_on_the_sphere():
    def great_circle(a, b):
        (lat, lon), (other_lat, other_lon) = a.T[..., None], b.T
        cosine = lat.sin() * other_lat.sin() + lat.cos() * other_lat.cos() * (lon - other_lon).cos()
        return cosine.clamp(-1, 1).acos()

    places, ensemble = [[0.0, 3.1], [0.0, 0.0], [1.55, 0.0]], randn(6, 3)
    observation = tl.Observation([0, 1], 1, operator=[0, 2], locations=[[0, -3.1], [1.55, 3]])
    localization = tl.Localization(0.1, places, taper="step", distance=great_circle)
    expected = torch.stack([ensemble[:, 0], 0 * ensemble[:, 1], ensemble[:, 2] - 1]) ** 2 / -2
    close(local_weights(localization, ensemble, observation), expected.softmax(1))


def test_neighbours_are_kept_until_the_network_changes(monkeypatch):
    searches, search = [], tl.localization.neighbours.pairs_by_tree
    monkeypatch.setattr(
        tl.localization.neighbours, "pairs_by_tree", lambda *a: searches.append(1) or search(*a)
    )
    ensemble, shared = randn(6, 9), tl.Localization(1)
    counts = []
    for place in (2.5, 2.5, 6.0, 6.0, 2.5):
        observation = tl.Observation(randn(1), 1, operator=[2], locations=[place])
        searches.clear()
        found = local_weights(shared, ensemble, observation)
        counts.append(len(searches))
        close(found, local_weights(tl.Localization(1), ensemble, observation))
    assert counts == [1, 0, 1, 0, 1]


def test_a_wrong_unit_is_warned_of_once_a_run():
    letf = tl.ESRF(localization=tl.Localization(1))
    observations = tl.Observation.series(randn(5), 1, operator=[0], locations=[5000.0])
    with pytest.warns(UserWarning, match="same unit") as caught:
        tl.assimilate(letf, lambda z: z, randn(6, 9), observations)
    assert len(caught) == 1


def test_no_tensor_grows_faster_than_the_grid():

    ensemble = torch.randn(20, 20_000)
    observation = tl.Observation(torch.randn(10_000), 8.0, operator=slice(0, None, 2))
    with Largest() as largest:
        tl.Hybrid(tl.ETPF(), localization=tl.Localization(4)).analyse(ensemble, observation)
    assert largest.elements < 3 * ensemble.numel()


SPACES = {
    "plane": ({}, euclidean, 25),
    "ring": ({"period": [None, 360]}, lambda a, b: euclidean(a, b, np.array([np.inf, 360])), 40),
    "sphere": ({"sphere": 2}, lambda a, b: 2 * great_circles(a, b), 1),
    "own": (
        {"distance": lambda a, b: torch.cdist(a, b, p=1)},
        lambda a, b: cdist(a, b, "cityblock"),
        40,
    ),
}


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("way", ["kept", "max_radius", "vmap"])
def test_a_vertical_taper_multiplies_the_horizontal_one(space, way):
    """A height of NaN is near all heights, a profile near all columns, and no place is global."""
    (settings, distance, radius), rng = SPACES[space], np.random.default_rng(0)
    places, stations = (rng.uniform([-80, 0, 0], [80, 360, 9], (n, 3)) for n in (60, 50))
    places[:9, 2] = stations[:9, 2] = places[7:12, :2] = stations[20, :2] = np.nan
    rise = np.nan_to_num(np.abs(places[:, None, 2] - stations[:, 2]))
    tapers = gaspari_cohn(np.nan_to_num(distance(places[:, :2], stations[:, :2])) / radius)
    tapers *= gaspari_cohn(rise / 1.5)
    settings = settings | ({"max_radius": 2 * radius} if way == "max_radius" else {})
    local = tl.Localization(radius, places, vertical=1.5, **settings)
    ensemble, y, operator = randn(6, 60), randn(50), randn(50, 60) / 8

    def weights(at):
        return local_weights(local, ensemble, tl.Observation(y, 1, operator=operator, locations=at))

    found = (
        torch.vmap(weights)(torch.tensor(stations)[None])[0] if way == "vmap" else weights(stations)
    )
    expected = (torch.tensor(tapers) @ (y - ensemble @ operator.T).square().T / -2).softmax(1)
    close(found[local.sites(60)], expected)


class Bell(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(width, dtype=torch.float64))

    def forward(self, r):
        return (1 - (r / self.width) ** 2).clamp_min(0) ** 2


@pytest.mark.parametrize("make", [tl.ESRF, tl.NETF])
@pytest.mark.parametrize("most", [None, 2])
def test_a_tapers_parameters_behave_as_torchs_do(make, most):
    ensemble, observation = randn(8, 12), tl.Observation(randn(4), 1.0, operator=slice(0, 12, 3))
    letf = make(localization=tl.Localization(1, taper=Bell(1.3), max_radius=most))
    (name,) = letf.state_dict()

    def fixed(width):
        local = tl.Localization(width, taper=lambda r: (1 - r**2).clamp_min(0) ** 2)
        return make(localization=local)(ensemble, observation)

    def called(width):
        return torch.func.functional_call(letf, {name: width}, (ensemble, observation))

    close(letf(ensemble, observation), fixed(1.3))
    wide = torch.tensor(5.5).double().requires_grad_()
    close(called(wide), fixed(5.5))
    assert torch.autograd.gradcheck(called, wide, fast_mode=True)
    close(torch.vmap(called)(wide.detach()[None] + 1)[0], fixed(6.5))
    letf.load_state_dict({name: wide + 2})
    with torch.no_grad():
        close(letf(ensemble, observation), fixed(7.5))


def test_a_function_as_taper_follows_the_tensors_that_it_uses():
    ensemble, observation, width = (
        randn(8, 6),
        tl.Observation(randn(6), 1.0),
        torch.ones(()).double(),
    )
    letf = tl.ESRF(localization=tl.Localization(1, taper=lambda r: torch.exp(-r / width)))
    letf(ensemble, observation)
    width += 1
    wider = tl.ESRF(localization=tl.Localization(2, taper=lambda r: torch.exp(-r)))
    close(letf(ensemble, observation), wider(ensemble, observation))
    assert torch.autograd.gradcheck(lambda _: letf(ensemble, observation), width.requires_grad_())


def test_the_sphere_equals_great_circles_at_the_poles_and_the_date_line():
    def great_circle(a, b):
        a, b = a.deg2rad()[:, None], b.deg2rad()
        half = ((a - b) / 2).sin().square()
        chord = half[..., 0] + a[..., 0].cos() * b[..., 0].cos() * half[..., 1]
        return 2 * 6371 * chord.clamp(0, 1).sqrt().asin()

    grid = torch.cartesian_prod(torch.arange(-90.0, 91, 30), torch.arange(0.0, 360, 40))
    places = [[89, 10], [0, -179.5], [5, 179], [-90, 0], [20, -1]]
    observation = tl.Observation(randn(5), 1.0, operator=randn(5, 63), locations=places)
    ensemble = randn(8, 63)
    for radius in (2500, 15_000):
        found, expected = (
            tl.ESRF(localization=tl.Localization(radius, grid, **way))(ensemble, observation)
            for way in ({"sphere": 6371}, {"distance": great_circle})
        )
        close(found, expected)
    with pytest.raises(ValueError, match="swapped"):
        tl.Localization(1000, grid.flip(1), sphere=6371)


@pytest.mark.parametrize("make", [tl.ESRF, tl.NETF, lambda **o: tl.Hybrid(tl.NETF(), **o)])
def test_a_radius_below_max_radius_can_be_swept_and_learned(make):
    ensemble, observation = randn(8, 12), tl.Observation(randn(4), 1.0, operator=slice(0, 12, 3))

    def analysis(radius, **keywords):
        letf = make(localization=tl.Localization(radius, period=12, **keywords))
        return letf(ensemble.expand(3, -1, -1), observation)

    radii = torch.tensor([0.3, 1.3, 2.9]).double()
    close(analysis(radii, max_radius=3), [analysis(r.item())[0].numpy() for r in radii])
    assert torch.autograd.gradcheck(
        lambda r: analysis(r, max_radius=3), radii.requires_grad_(), fast_mode=True
    )
    learned = tl.Localization(torch.nn.Parameter(torch.tensor(1.0)), max_radius=3)
    assert list(make(localization=learned).state_dict()) == ["localization.radius"]
    with pytest.raises(ValueError, match="above max_radius"):
        analysis(4.0, max_radius=3)
