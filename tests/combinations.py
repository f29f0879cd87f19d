"""Random problems that combine the library's features, and one way to run them.

To add a feature, give it a row in `FEATURES`, and use it in `Case.filter`, `Case.observations` or
`Case.run`. If it must change nothing, add it to `NEUTRAL` in test_combinations.py instead.
"""

import random
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from support import TIGHT, seeded

import torch_letf as tl

FILTERS = TIGHT | {
    "sir": tl.SIR,
    "esrf-capped": lambda **o: tl.ESRF(adaptive_inflation="capped", **o),
    "hybrid-kalman": lambda **o: tl.Hybrid(tl.NETF(), alpha=0.0, **o),
    "tempered-adaptive": lambda **o: tl.Tempered(tl.ESRF(), **o),
    "tempered-inner": lambda **o: tl.Tempered(tl.Hybrid(tl.NETF(), **o), [0.3, 0.7]),
    "learned": lambda **o: tl.Learned(tl.ESRF(**o), lambda f, a, _: a + 0.1 * (f - a)),
}
NETWORKS = {
    "perceptron": tl.networks.Perceptron,
    # On a grid of one cell each component is a channel, and so has a unit of its own.
    "convolutional": partial(tl.networks.Convolutional, grid=(1,)),
}
del FILTERS["second-order-geomloss"]  # It differs from Sinkhorn only in its solver, and is slow.

# The choices of each feature. One that is listed twice is drawn twice as often.
FEATURES = {
    "name": [*FILTERS, *NETWORKS],
    "members": [6, 9, 14],
    "components": [2, 3, 8],
    "batch": [(), (), (1,), (3,), (2, 2)],
    "localization": [
        None,
        None,
        None,
        "wide",
        "narrow",
        "vertical",
        "local likelihood",
        "correlation",
        "learned radius",
    ],
    "smoother": [0, 0, 2, None],
    "lookback": [0, 0, 1, 2],
    "times": [None, "numbers", "repeated", "dates", "own", "padded"],
    "inputs": [False, True],
    "operator": ["indices", "indices", "matrix", "function"],
    "errors": ["variance", "variance", "covariance"],
    "gaps": [False, True],
    "gate": [None, None, 4.0],
    "crashes": [False, False, True],
    "bounds": [False, False, False, True],
    "spread": [None, None, "inflation", "relaxation", "rejuvenation", "jitter", "module"],
    "fused": [False, False, True],
    "bend": [0.0, 0.4],
    "reach": ["default", "default", None, 0.1],
    "proposal": [False, True],
}
SPREADS = {"inflation": 1.1, "relaxation": 0.4, "rejuvenation": 0.2, "jitter": 0.3}
WEIGHING = "etpf", "second", "netf", "sir"
CYCLES = 5


class Case(SimpleNamespace):
    """Features, and the numbers of a problem. Those with a batch have it as one flat dimension.

    The filter sees the components in ``order``, times ``unit`` and plus ``zero``. `run` turns its
    results back, so that they can be compared.
    """

    @classmethod
    def drawn(cls, seed, **fixed):
        choose = random.Random(seed).choice
        case = cls(**{name: choose(choices) for name, choices in FEATURES.items()} | fixed)
        case.localization = None if case.name == "sir" else case.localization
        case.times = "own" if case.times == "padded" and not case.batch else case.times
        if case.localization == "correlation":
            case.members, case.smoother = 14, 2 if case.smoother is None else case.smoother
        case.proposal = case.takes_proposal() and "gate" not in fixed
        case.gate = None if case.proposal else case.gate
        case.draw_numbers(np.random.default_rng(seed))
        return case

    def draw_numbers(self, rng):
        def normal(*shape):
            return torch.from_numpy(rng.normal(size=shape))

        size, count = int(np.prod(self.batch)), self.components
        self.rng, self.gain = rng, torch.tensor(0.9).double()
        self.order, self.unit, self.zero = torch.arange(count), *torch.eye(2).double()[0, :, None]
        self.ensemble, self.turn = normal(size, self.members, count), normal(count, count)
        self.turn = 0.3 * (self.turn - self.turn.T) / count**0.5
        self.observed = torch.from_numpy(rng.permutation(count)[: rng.integers(1, count + 1)])
        self.heights = np.where(rng.random(count) < 0.3, np.nan, rng.random(count))
        self.values = 0.7 * normal(CYCLES, size, len(self.observed))
        self.variance = 1 + normal(len(self.observed)).square()
        self.forcing = 0.2 * normal(CYCLES, size, 1, count)
        if self.gate:
            self.values[rng.random(self.values.shape) < 0.15] = 99.0
        if self.gaps:
            for shape in (self.values.shape, (CYCLES, size), (CYCLES,)):
                self.values[rng.random(shape) < 0.2] = np.nan

        own = self.times in ("own", "padded")
        spans = rng.integers(1, 4, (CYCLES, size if own else 1)) / 2
        if own or self.times == "repeated":
            spans[rng.random(spans.shape) < 0.2] = 0
        self.clock = torch.from_numpy(spans.cumsum(0) if self.times else np.c_[1.0 : CYCLES + 1])
        if self.times == "padded":
            self.clock[np.c_[:CYCLES] >= rng.integers(1, CYCLES + 1, size)] = np.nan
            self.forcing[self.clock.isnan()] = np.nan

    def but(self, **changes):
        return Case(**vars(self) | changes)

    def __str__(self):
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in FEATURES)

    def shown(self, z):
        return (z * self.unit + self.zero)[..., self.order]

    def plain(self, z):
        return (z[..., self.order.argsort()] - self.zero) / self.unit

    def shaped(self, flat, axis=0):
        return flat.reshape(*flat.shape[:axis], *self.batch, *flat.shape[axis + 1 :])

    def model(self, z, *arguments):
        assert z.shape[-2] == self.members
        z, span = self.plain(z.double()), 1.0
        if self.times:
            span = arguments[1] - arguments[0]
            span = span / np.timedelta64(2, "h") if self.times == "dates" else span
            span = span[..., None, None] if isinstance(span, torch.Tensor) else span
        slope = z @ self.turn + (self.gain - 1) * z + self.bend * z.roll(1, -1).sin()
        if self.crashes:  # About one in twelve, in a way that would spoil the gradient.
            slope = slope + 0 * (self.gain * (0.97 - (37 * z.sum(-1, True)).sin())).sqrt()
        return self.shown(z + span * (slope + (arguments[-1] if self.inputs else 0)))

    def propose(self, z, observation, *arguments):
        """Another forecast than the model's, with weights that are not equal."""
        z = self.plain(self.model(z, *arguments))
        safe = z.nan_to_num(0.0)
        return self.shown(z + 0.1 * safe.cos()), -0.2 * safe.sin().square().sum(-1) * self.gain

    def takes_proposal(self):
        weighs = self.name.startswith(WEIGHING) and not self.localization
        weighs = weighs and self.spread not in ("relaxation", "rejuvenation", "jitter")
        return self.proposal and weighs and self.smoother == 0 and not self.lookback

    def filter(self):
        places = self.order.double()
        options = {"fused": self.fused, "replace_failed": self.crashes}
        options["localization"] = {
            None: lambda: None,
            "wide": lambda: tl.Localization(99, places, taper="step"),
            "narrow": lambda: tl.Localization(1.5, places),
            "vertical": lambda: tl.Localization(2, self.places(self.order), vertical=0.7),
            "local likelihood": lambda: tl.Localization(2, places, local_likelihood=True),
            "learned radius": lambda: tl.Localization(2 * self.gain, places, max_radius=3),
            "correlation": lambda: tl.CorrelationLocalization(1.0),
        }[self.localization]()
        options["scale"] = self.unit.expand(self.components)[self.order]
        if self.spread == "module":
            options["inflation"] = lambda z, _: 1 + self.plain(z).var(-2).mean(-1).tanh() / 5
        elif self.spread:
            options[self.spread] = SPREADS[self.spread]
        if self.bounds:
            options["bounds"] = self.shown(torch.full((self.components,), -1.5).double()), None
        if self.name in NETWORKS:
            return tl.Learned(tl.ESRF(**options), self.network())
        letf = FILTERS[self.name](**options)
        for part in letf.modules():
            costs = hasattr(part, "reach") and getattr(part, "rotation", "optimal") == "optimal"
            if self.reach != "default" and costs:
                part.reach = self.reach
        return letf

    def network(self):
        """With weights as if it were trained."""
        states = torch.tensor([[-2.0], [2.0]]).double().expand(-1, self.components)
        network = NETWORKS[self.name](self.shown(states), width=2, depth=1).double()
        for weight in network.requires_grad_(False).parameters():
            weight.normal_(0, 0.1, generator=seeded(weight.numel()))
        return network

    def places(self, index):
        flat = index.double().numpy()
        return np.c_[flat, self.heights[index]] if self.localization == "vertical" else flat

    def covariance(self):
        mixing = 0.3 * (self.errors == "covariance")
        deviation = self.variance.sqrt()
        return torch.outer(deviation, deviation) * (
            mixing + (1 - mixing) * torch.eye(len(deviation))
        )

    def observations(self, **keywords):
        index = self.order.argsort()[self.observed]
        unit, zero = (x.expand(self.components)[self.observed] for x in (self.unit, self.zero))

        def function(z):
            assert z.shape[-2] == self.members
            return z[..., index]

        matrix = torch.eye(self.components).double()[index]
        each = tl.per_member(lambda z: z[index.numpy()])
        forms = {"indices": index, "matrix": matrix, "function": function, "per_member": each}
        keywords["operator"] = forms[self.operator]
        if self.operator != "indices":
            keywords["locations"] = self.places(self.observed)
        if self.errors == "variance":
            keywords["variance"] = self.variance * unit**2
        else:
            keywords["covariance"] = self.covariance() * torch.outer(unit, unit)
        values = self.shaped(self.values * unit + zero, 1)
        return [tl.Observation(value, gate=self.gate, **keywords) for value in values]

    def timing(self, cycles):
        found = {"inputs": self.shaped(self.forcing, 1)[cycles]} if self.inputs else {}
        times, start = self.clock[cycles], 0.0
        if self.times in ("own", "padded"):
            times = self.shaped(times, 1)
        elif self.times == "dates":
            start = np.datetime64("2024-03-01T00")
            times = start + (2 * times[:, 0].numpy()).astype(int) * np.timedelta64(1, "h")
        else:
            times = times[:, 0].tolist()
        found |= {"times": times} if self.times else {}
        return found | ({"start": start} if self.times and not cycles.start else {})

    def run(self, cycles=slice(None), **given):
        """The library's own `Run`. ``given`` replaces any argument of `smooth`."""
        arguments = {
            "letf": self.filter(),
            "model": self.model,
            "ensemble": self.shaped(self.shown(self.ensemble)),
            "observations": self.observations()[cycles],
            "generator": seeded(),
            "lookback": self.lookback,
            **self.timing(cycles),
            **({"proposal": self.propose} if self.proposal else {}),
        }
        with warnings.catch_warnings():
            for flagged in (tl.ConvergenceWarning, tl.DivergenceWarning):
                warnings.simplefilter("ignore", flagged)
            warnings.filterwarnings("ignore", ".*local_likelihood|most members of")
            if self.smoother == 0:
                return tl.assimilate(**arguments | given)
            return tl.smooth(**arguments | given, lag=self.smoother)

    def results(self, run=None, **given):
        """What a run found, in plain units and as ``(K, entries, ...)``."""
        run = self.run(**given) if run is None else run
        found = {name: getattr(run, name) for name in ("log_likelihood", "misfit", "converged")}
        for when in ("", "forecast_"):
            found[f"{when}mean"] = self.plain(getattr(run, f"{when}mean"))
            spread = getattr(run, f"{when}spread")
            found[f"{when}spread"] = spread[..., self.order.argsort()] / self.unit
        found |= {} if run.rejected is None else {"rejected": run.rejected}
        flat = len(run.mean), len(self.ensemble)
        return {
            name: x.reshape(*flat, *x.shape[1 + len(self.batch) :]) for name, x in found.items()
        }
