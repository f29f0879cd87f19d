import copy
import pickle

import numpy as np
import pytest
import torch
import xarray as xr
from support import close, problem, randn, seeded
from torch import nn

import torch_letf as tl
from torch_letf.networks import Convolutional, Perceptron

SIZE = 6
both_networks = pytest.mark.parametrize("kind", [Perceptron, Convolutional])


def shaken(network):
    """As if trained."""
    for weight in network.parameters():
        weight.data += 0.05 * torch.randn(weight.shape, generator=seeded(weight.numel()))
    return network


def learned(kind, states=None, **options):
    states = torch.randn(50, SIZE, generator=seeded()) if states is None else states
    torch.manual_seed(1)
    return tl.Learned(tl.ESRF(), shaken(kind(states, width=4, depth=1).double()), **options)


def halfway(forecast, analysis, observation):
    return (forecast + analysis) / 2


class Inflation(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.calls = nn.Linear(3, 1), 0

    def forward(self, forecast, observation):
        self.calls += not torch.compiler.is_compiling()
        return 1 + self.layer(forecast.std(-2))[..., 0].sigmoid()


def test_the_network_acts_between_the_inner_options_and_the_outer_ones():
    ensemble, observation = problem(2, 3)
    middle = halfway(ensemble, tl.ESRF(inflation=1.2)(ensemble, observation), None)
    mean = middle.mean(-2, keepdim=True)
    letf = tl.Learned(tl.ESRF(inflation=1.2), halfway, inflation=2)
    close(letf(ensemble, observation), mean + 2 * (middle - mean))
    close(letf.transform(ensemble, observation), tl.ESRF().transform(ensemble, observation))


def test_a_network_sees_what_the_gate_left_and_a_gap_reaches_no_gradient():
    ensemble, value, seen = randn(3, 8, 2), randn(3, 2) / 9, []
    value[0, 1], value[1] = 1e3, torch.nan
    weight = nn.Parameter(torch.tensor(0.5).double())

    def network(forecast, analysis, observation):
        seen.append(observation)
        return analysis + weight * (observation.value[:, None] - observation.predicted)[..., :1]

    found = tl.Learned(tl.ESRF(), network)(ensemble, tl.Observation(value, 1.0, gate=5))
    assert torch.equal(found[1], ensemble[1])
    assert seen[0].value[0].isnan().tolist() == [False, True]
    found.sum().backward()
    close(weight.grad, 2 * (value[::2, None, 0] - ensemble[::2, :, 0]).sum())


def test_a_float32_network_rounds_only_its_correction():
    class Network(nn.Linear):
        def forward(self, forecast, analysis, observation):
            return analysis + 0 * super().forward(observation.predicted)

    ensemble, observation = problem()
    found = tl.Learned(tl.ESRF(), Network(2, 3).float())(ensemble, observation)
    assert torch.equal(found, tl.ESRF()(ensemble, observation))


def test_a_result_of_another_shape_is_refused_and_one_that_is_not_finite_is_flagged():
    ensemble, observation = problem(2)
    with pytest.raises(ValueError, match="return the corrected analysis"):
        tl.Learned(tl.ESRF(), lambda f, a, o: a[0])(ensemble, observation)
    letf = tl.Learned(tl.ESRF(), lambda f, a, o: a / torch.tensor([0, 1])[:, None, None])
    with pytest.warns(tl.ConvergenceWarning, match="network"):
        analysis = letf.analyse(ensemble, observation)
    assert analysis.converged.tolist() == [False, True]
    assert torch.equal(analysis.ensemble[0], ensemble[0])


@both_networks
def test_a_new_network_is_the_identity(kind):
    ensemble, observation = problem(2, components=SIZE)
    found = tl.Learned(tl.ESRF(), kind(randn(9, SIZE)))(ensemble, observation)
    assert torch.equal(found, tl.ESRF()(ensemble, observation))


@both_networks
@pytest.mark.parametrize("members", [2, 9])
def test_members_entries_units_and_forms_of_an_operator_are_alike_to_a_network(kind, members):
    states, ensemble, value = randn(50, SIZE), randn(2, members, SIZE), randn(2, 3)
    value[0, 1], picks, letf = torch.nan, [4, 1, 1], learned(kind, states)
    observation = tl.Observation(value, 0.5, operator=picks)
    found, order = letf(ensemble, observation), torch.randperm(members)
    assert (found - tl.ESRF()(ensemble, observation)).abs().max() > 1e-3
    close(letf(ensemble[:, order], observation), found[:, order])
    close(letf(ensemble[0], tl.Observation(value[0, ::2], 0.5, operator=picks[::2])), found[0])
    for operator in (torch.eye(SIZE)[picks], lambda z: z[..., picks]):
        close(letf(ensemble, tl.Observation(value, 0.5, operator=operator)), found)
    other = tl.Observation(1e3 * value + 7, 0.5e6, operator=picks)
    close(learned(kind, 1e3 * states + 7)(1e3 * ensemble + 7, other), 1e3 * found + 7, 1e-3)


@both_networks
def test_gradients_through_a_network_with_a_gap_and_equal_members(kind):
    letf, gap = learned(kind), torch.tensor([[0, torch.nan], [torch.nan, torch.nan], [0, 0]])

    def function(ensemble, value):
        return letf(ensemble, tl.Observation(value + gap, 0.5, operator=lambda z: z[..., :2].sin()))

    ensemble = randn(3, 4, SIZE)
    ensemble[2] = 1
    inputs = ensemble.requires_grad_(), randn(3, 2).requires_grad_()
    function(*inputs).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in letf.parameters())
    assert torch.autograd.gradcheck(function, inputs, eps=1e-7, atol=1e-5, fast_mode=True)


def test_a_grid_from_a_layout_has_land_channels_and_stations_between_cells():
    fields = {"t": randn(7, 2, 9, 12), "h": 100 * randn(7, 12, 9), "rate": randn(7)}
    fields["t"][..., :, 6] = fields["h"][:, 6] = torch.nan  # A wall from south to north.
    fields["t"][:, 1, 0, 0] = torch.nan
    layout = tl.StateLayout(fields, dims={"t": ("level", "y", "x"), "h": ("x", "y")})
    ensemble = layout.flatten(fields)

    def reach(periodic):
        """The cells in which the correction depends on a station's value."""
        network = shaken(Convolutional(ensemble, layout, periodic=periodic, width=4, depth=1))
        station = layout.at("h", x=[0.5], y=[4.0])
        one, other = (
            network(ensemble, ensemble, tl.Observation(x, 1.0, operator=station)) for x in (0, 50)
        )
        return layout.unflatten((one[0] - other[0]).detach())

    for periodic, columns in ((False, [0, 1, 2, 3]), ((False, True), [0, 1, 2, 3, 10, 11])):
        changed, expected = reach(periodic), np.zeros((9, 12), bool)
        expected[2:7, columns] = True
        assert (changed["t"][1].nan_to_num().numpy() != 0).tolist() == expected.tolist()
        assert (changed["h"].T.nan_to_num().numpy() != 0).tolist() == expected.tolist()
        assert changed["rate"] == 0


def test_weights_serve_a_ring_of_another_size_on_which_no_cell_is_special():
    small = learned(lambda states, **sizes: Convolutional(states, periodic=True, **sizes))
    large = tl.Learned(tl.ESRF(), Convolutional(randn(5, 11), periodic=True, width=4, depth=1))
    large.double().load_state_dict(small.state_dict())
    ensemble = randn(5, 11)
    turned = large(ensemble.roll(4, -1), tl.Observation(0.3, 1.0, operator=[2]))
    close(large(ensemble, tl.Observation(0.3, 1.0, operator=[9])).roll(4, -1), turned)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: tl.ESRF(inflation=x),
        lambda x: tl.ESRF(adaptive_inflation=x),
        lambda x: tl.ETPF(tl.Sinkhorn(x)),
        lambda x: tl.Hybrid(tl.ETPF(tl.Sinkhorn(x))),
        lambda x: tl.Tempered(tl.ESRF(inflation=x), 3),
        lambda x: tl.NETF(localization=tl.Localization(x, max_radius=2, local_likelihood=True)),
    ],
)
def test_an_option_that_is_a_module_is_asked_once_and_acts_as_its_answer(make):
    (ensemble, observation), module = problem(2, 3), Inflation().double()
    letf = make(module)
    found = letf.analyse(ensemble, observation)
    assert module.calls == 1
    assert len(list(letf.parameters())) == 2
    expected = make(module(ensemble, None)).analyse(ensemble, observation)
    close(found.ensemble, expected.ensemble)
    losses = [x.ensemble.square().sum() + x.log_likelihood.sum() for x in (found, expected)]
    close(*[torch.autograd.grad(loss, module.layer.weight)[0] for loss in losses])


def test_a_module_out_of_range_raises_or_is_flagged_and_a_bound_takes_none():
    ensemble, observation = problem(2)
    ensemble[:, 0, 0] = torch.tensor([0.5, 2.0])
    letf = tl.Hybrid(alpha=lambda forecast, observation: forecast[..., 0, 0])
    with pytest.raises(ValueError, match="alpha must be between 0 and 1, found 2; end its module"):
        letf(ensemble, observation)
    mapped = torch.vmap(lambda z: letf.analyse(z, tl.Observation(0.0, 1.0, operator=[0])))
    assert mapped(ensemble).converged.tolist() == [True, False]
    with pytest.raises(TypeError, match="only an option of a filter"):
        tl.ESRF(bounds=(Inflation(), None))


def test_a_prediction_that_is_assigned_to_an_option_names_the_module():
    letf = tl.ESRF()
    with pytest.warns(UserWarning, match="give a filter a module as inflation"):
        letf.inflation = Inflation()(torch.randn(5, 3), None)


def test_after_a_run_the_filter_is_copied_saved_and_loaded():
    def make():
        return tl.Learned(tl.ESRF(inflation=Inflation()), shaken(Perceptron(randn(9, 3))))

    ensemble, series, letf = randn(2, 5, 3), tl.Observation.series(randn(3, 2, 3), 1.0), make()
    expected, loaded = tl.assimilate(letf, torch.sin, ensemble, series).mean, make()
    loaded.load_state_dict(letf.state_dict())
    for other in (copy.deepcopy(letf), pickle.loads(pickle.dumps(letf)), loaded):
        assert torch.equal(tl.assimilate(other, torch.sin, ensemble, series).mean, expected)


def test_looking_back_shows_the_old_ensemble_and_its_present_predictions():
    seen = []

    def network(forecast, analysis, observation):
        seen.append((forecast, observation.predicted))
        return analysis

    ensemble, series = randn(5, 2), tl.Observation.series(randn(2, 1), 1.0, operator=[1])
    found = tl.assimilate(tl.Learned(tl.ESRF(), network), torch.sin, ensemble, series, lookback=2)
    close(found.mean, tl.assimilate(tl.ESRF(), torch.sin, ensemble, series, lookback=2).mean)
    close(seen[1][1], seen[1][0].sin().sin()[:, 1:])


def test_past_states_are_left_alone():
    ensemble, series = randn(5, 2), tl.Observation.series(randn(2, 2), 1.0)
    record = [None, series[1]]
    found, plain = (
        tl.smooth(letf, torch.sin, ensemble, record, lag=1).mean
        for letf in (tl.Learned(tl.ESRF(), halfway), tl.ESRF())
    )
    close(found[0], plain[0])
    close(found[1], (plain[1] + ensemble.sin().sin().mean(0)) / 2)


def test_one_graph_holds_a_network_and_an_option_that_is_a_module():
    letf = learned(
        Convolutional, inflation=lambda forecast, observation: 1 + forecast.std((-1, -2))
    )

    def layer(ensemble, value):
        return letf(ensemble, tl.Observation(value, 0.5, operator=[3]))

    given = randn(2, 5, SIZE), randn(2, 1)
    close(torch.compile(layer, fullgraph=True, backend="eager")(*given), layer(*given))


@both_networks
def test_what_is_constant_in_the_states_is_left_and_a_far_ensemble_warns(kind):
    states, (ensemble, observation) = randn(50, SIZE), problem(components=SIZE)
    states[:, 3:] = 0.1
    with pytest.warns(UserWarning, match="constant in states"):
        network = shaken(kind(states, *[(3,)] * (kind is Convolutional), width=4, depth=1))
    change = network(ensemble, ensemble, observation) - ensemble
    assert (change != 0).any(0).tolist() == [True] * 3 + [False] * 3
    with pytest.warns(UserWarning, match="not to be trusted"):
        network(ensemble + 1e3, ensemble + 1e3, observation)


def test_a_layouts_surface_is_the_grid_and_its_longitudes_wrap():
    fields = {"t": randn(4, 3, 8, 2), "p": randn(4, 3, 8)}
    dims = {"t": ("member", "lat", "lon", "z"), "p": ("member", "lat", "lon")}
    places = {"lat": [-30, 0, 30], "lon": 45 * np.arange(8)}
    layout = tl.StateLayout(xr.Dataset({x: (dims[x], fields[x].numpy()) for x in dims}, places))
    network = shaken(Convolutional(layout.flatten(fields), layout, width=4, depth=1).double())

    def corrected(turn):
        ensemble = layout.flatten({name: x.roll(turn, 2) for name, x in fields.items()})
        station = tl.Observation(1.0, 1.0, operator=layout.at("p", lat=[0], lon=[45 * turn]))
        return layout.unflatten(network(ensemble, ensemble, station) - ensemble)["p"]

    assert corrected(0).all()
    close(corrected(0).roll(3, 2), corrected(3))
