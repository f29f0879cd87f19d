"""Recognising a sensor at any position among an observation's values."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Located, predict


@torch.no_grad()
def identify_sensors(observation: Observation, components: int) -> Tensor:
    """An integer for each value, ``(Ny,)`` on the CPU: what it reads of one fixed random state.

    A function must not be run for this, and is known by its locations, or else by their order.
    """
    operator, places = observation.operator, observation.locations
    size = observation.value.shape[-1]
    found = None
    if not callable(operator) or isinstance(operator, Located):
        found = predict(operator, torch.from_numpy(_random_state(components))[None])[0]
    elif places is not None and size:
        places = places.cpu().double().nan_to_num(0.0).reshape(size, -1)
        found = (places + np.pi) @ torch.from_numpy(_random_state(places.shape[1]))
    if found is None or len(found) != size:
        found = torch.from_numpy(_random_state(size))
    return found.detach().contiguous().view(torch.int64) >> 12  # Machines differ in the last bits.


def tabulate_sensors(
    observations: dict[int, Observation], rows: int, width: int, components: int
) -> Tensor:
    """Those of the observations in some rows. Sensors at one place differ by their order."""
    table, known = torch.zeros(rows, width, dtype=torch.int64, device="cpu"), {}
    for row, observation in observations.items():
        key = id(observation.operator), id(observation.locations), observation.value.shape[-1]
        if key not in known:
            known[key] = identify_sensors(observation, components)[:width]
        table[row, : len(known[key])] = known[key]
    ids, order = table.sort(dim=1, stable=True)
    twins = torch.arange(width, device="cpu") - torch.searchsorted(ids, ids)
    return table.scatter_add(1, order, twins)


@lru_cache(maxsize=2)
def _random_state(size: int) -> np.ndarray:
    return np.random.RandomState(0).random_sample(size)  # NumPy never changes this stream.
