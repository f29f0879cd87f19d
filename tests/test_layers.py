"""A filter as a layer among others: whole graphs, the meta device, and trained weights."""

import pytest
import torch
from support import DEFAULT, close, seeded
from torch import nn
from torch.distributions import Laplace

import torch_letf as tl
from torch_letf.studies.training import RECIPES


class Layer(nn.Module):
    def __init__(self, letf, operator, **keywords):
        super().__init__()
        self.letf, self.operator, self.keywords = letf, operator, keywords

    def forward(self, ensemble, value):
        seen = tl.Observation(value, 0.5, operator=self.operator, **self.keywords)
        return self.letf(ensemble, seen)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Layer(tl.Tempered(tl.ESRF(), 1), nn.Linear(3, 2)),
        lambda: Layer(tl.NETF(), lambda z: z[..., :2].sin(), likelihood=lambda h: Laplace(h, 2.0)),
    ],
)
def test_any_operator_and_likelihood_is_traced_whole(make):
    layer, given = make(), (torch.randn(4, 10, 3), torch.randn(4, 2))
    close(torch.compile(layer, fullgraph=True, backend="eager")(*given), layer(*given), 1e-5)


class Taper(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0))

    def forward(self, r):
        return (-self.rate * r * r).exp()


def options():
    return {
        "inflation": nn.Parameter(torch.tensor(1.05)),
        "bounds": (torch.full((8,), -2.0), [2.0] * 8),
        "scale": torch.ones(8),
    }


STATES = torch.randn(30, 8, generator=seeded())
BUILDERS = {name: lambda make=make: make(**options()) for name, make in DEFAULT.items()} | {
    "lam": lambda: tl.Hybrid(tl.ETPF(tl.Sinkhorn(torch.tensor(9.0))), alpha=torch.tensor(0.5)),
    "radius": lambda: tl.ESRF(localization=tl.Localization(torch.tensor(2.0), max_radius=3)),
    "module": lambda: tl.ESRF(localization=tl.Localization(2, range(8), period=8, taper=Taper())),
    "function": lambda: tl.ESRF(
        localization=tl.Localization(2, taper=lambda r: (torch.ones(1) - r).relu())
    ),
    "threshold": lambda: tl.EnKF(localization=tl.CorrelationLocalization(torch.tensor(2.0))),
    "perceptron": lambda: tl.Learned(tl.ESRF(), tl.networks.Perceptron(STATES)),
    "convolutional": lambda: tl.Learned(tl.ESRF(), tl.networks.Convolutional(STATES)),
    "meta states": lambda: tl.Learned(tl.ESRF(), tl.networks.Convolutional(torch.randn(9, 8))),
}


@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_filter_is_built_on_the_meta_device_and_then_loaded(build, assign):
    saved, given = build(), (torch.randn(10, 8), tl.Observation(torch.randn(8), 9.0))
    for parameter in saved.parameters():
        parameter.data += 0.05 * torch.rand_like(parameter)
    with torch.device("meta"):
        letf = build()
    assert all(x.is_meta for x in letf.parameters())
    if not assign:
        for buffer in letf.to_empty(device="cpu").buffers():
            buffer.zero_()
    letf.load_state_dict(saved.state_dict(), assign=assign)
    close(letf(*given, generator=seeded()), saved(*given, generator=seeded()), 0)


def test_locations_that_no_state_dict_could_restore_are_refused():
    with torch.device("meta"), pytest.raises(ValueError, match=r'locations.*device="cpu"'):
        tl.Localization(2, torch.arange(8.0))


@pytest.mark.parametrize("name", RECIPES)
def test_each_pretrained_filter_loads_and_draws_nothing(name):
    before = torch.get_rng_state()
    letf = tl.networks.pretrained(name)
    assert torch.equal(before, torch.get_rng_state())
    z = torch.randn(10, RECIPES[name].design.components)
    seen = tl.Observation([0.0], 1.0, operator=[0])
    assert 1e-3 < (letf(z, seen) - letf.letf(z, seen)).abs().max() < 100
    with pytest.raises(ValueError, match=f"choose from .*'{name}'"):
        tl.networks.pretrained(name.upper())
