"""pydpf's filters, measured for each line of JSON on standard input, in its own environment."""

import json
import sys
import warnings
from functools import partial

import torch
from state_space import measure, warm_up

with warnings.catch_warnings(action="ignore"):  # That there is no GPU.
    import pydpf

FILTERS = {"transport": pydpf.OptimalTransportDPF, "stop-gradient": pydpf.StopGradientDPF}


class Part(pydpf.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model


class Prior(Part):
    def sample(self, batch_size, n_particles, **_):
        return self.model(torch.randn(batch_size, n_particles, 1))


class Dynamics(Part):
    def sample(self, prev_state, **_):
        return self.model(prev_state)


class Sensor(Part):
    def fitness(self, state, observation, **_):
        return self.model.likelihood(state).log_prob(observation[:, None])[..., 0]


def log_likelihood(kind, model, values, members):
    parts = pydpf.FilteringModel(
        prior_model=Prior(model), dynamic_model=Dynamics(model), observation_model=Sensor(model)
    )
    factors = FILTERS[kind](parts)(members, len(values) - 1, pydpf.LogLikelihoodFactors(), values)
    if len(factors) < len(values):
        raise SystemExit(f"pydpf's {kind} filter stopped early")
    return factors.sum(0)


warm_up()
for line in sys.stdin:
    request = json.loads(line)
    print(json.dumps(measure(partial(log_likelihood, request.pop("kind")), **request)), flush=True)
