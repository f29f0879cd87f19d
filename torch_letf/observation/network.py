"""Where an observation was made, as a constant that a compiled program can be specialised to."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.modes import compiling
from torch_letf.core.private import is_transformed
from torch_letf.observation.operators import Located, Operator, as_operator

if TYPE_CHECKING:
    from torch_letf.observation.observation import Observation


class Network(NamedTuple):
    """The parts of an observation that decide its neighbours."""

    operator: Operator
    locations: Tensor | None


def frozen(given: Any, converted: Any) -> Any:
    """Locations, or else the operator, as a constant. None if they are known only by a tensor."""
    if converted is None:
        return "slice", None, None, None
    if isinstance(converted, slice):
        return "slice", converted.start, converted.stop, converted.step
    if isinstance(converted, Located):
        return "located", converted.key
    if not isinstance(converted, Tensor):
        return None
    kind = "float64" if converted.is_floating_point() else "int64"
    if compiling():
        numbers = _as_tuples(given)
        return None if numbers is None else (kind, numbers, tuple(converted.shape))
    if converted is given or is_transformed(converted):
        return None  # It is kept by reference, and may change.
    if type(converted) is not Tensor or converted.is_meta or converted.requires_grad:
        return None
    return kind, np.array(converted.tolist(), kind).tobytes(), tuple(converted.shape)


def network_of(observation: "Observation") -> Any:
    """The observation's `frozen` network, unless that has been replaced since."""
    operator, locations, network = observation._network
    if isinstance(observation.operator, slice) and observation.locations is None:
        return frozen(None, observation.operator)  # The compiler gives slices no identity.
    same = operator is observation.operator and locations is observation.locations
    return network if same else None


def thawed(network: Any) -> Network:
    kind, *parts = network
    if kind == "slice":
        return Network(slice(*parts), None)
    if kind == "located":
        return Network(as_operator([Located.known[key] for key in parts[0].split()]), None)
    numbers, shape = parts
    array = np.frombuffer(numbers, kind) if isinstance(numbers, bytes) else numbers
    tensor = torch.from_numpy(np.array(array, kind).reshape(shape))
    return Network(None, tensor) if kind == "float64" else Network(tensor, None)


def _as_tuples(value: Any) -> Any:
    if isinstance(value, int | float):
        return value
    if not isinstance(value, list | tuple | range):
        return None
    items = tuple([_as_tuples(item) for item in value])
    return None if any(item is None for item in items) else items
