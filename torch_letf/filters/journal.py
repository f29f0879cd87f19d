"""The checkpoint of a tempered analysis: what its simulator has returned so far.

Going on is doing the same analysis again, with those results in place of the simulator's runs and
with the random generators as they were. All else is cheap, and so needs no saving.
"""

import hashlib
import os
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf.core.files import verified, write_atomically
from torch_letf.core.modes import recording, traced
from torch_letf.core.precision import restored
from torch_letf.step.reruns import default_generators
from torch_letf.step.types import Members, Step

FORMAT = 1
_SAMPLED = 64  # Components of each ensemble, by which it is recognised.
_INCIDENTAL = re.compile(r" at 0x\w+|(, )?fused=\w+")


class Journal:
    """A step's operator, which looks its results up in a file before it runs, and adds new ones."""

    def __init__(
        self, path: str | os.PathLike[str], letf: nn.Module, step: Step, members: Members
    ) -> None:
        if traced() or recording(members.ensemble):
            raise _no_gradient()
        self._path = Path(path, "tempered.pt") if Path(path).is_dir() else Path(path)
        self._operator, self._count = step.operator, 0
        own = [step.batch.generator] if isinstance(step.batch.generator, torch.Generator) else []
        self._generators = [*own, *default_generators(step.batch.device)]
        self._identity = _identity(letf, step, members, [x.initial_seed() for x in own])
        self._calls: list[dict[str, Any]] = self._stored() if self._path.exists() else []
        self._write()  # A path that cannot be written should not wait for the simulator.

    def __call__(self, ensemble: Tensor) -> Tensor:
        sample = ensemble.detach()[..., :: -(-ensemble.shape[2] // _SAMPLED)].to("cpu", copy=True)
        self._count += 1
        if self._count <= len(self._calls):
            call = self._calls[self._count - 1]
            if ((sample - call["sample"]).abs() > 1e-3 * sample.std(1, keepdim=True)).any():
                raise self._refusal(f"other settings: run {self._count} had other members")
            for generator, state in zip(self._generators, call["generators"], strict=False):
                generator.set_state(state)
            return restored(call["predicted"], ensemble)
        predicted = self._operator(ensemble)
        if recording(predicted):
            raise _no_gradient()
        states = [generator.get_state() for generator in self._generators]
        kept = predicted.to("cpu", copy=True)
        self._calls.append({"sample": sample, "predicted": kept, "generators": states})
        self._write()
        return predicted

    def forget_failure(self, entries: Tensor) -> None:
        """Drop the run with the most crashes in these entries, so that it is tried anew."""
        crashes = [(~x["predicted"][entries.cpu()].isfinite()).sum() for x in self._calls]
        if crashes and max(crashes) > 0:
            del self._calls[crashes.index(max(crashes)) :]
            self._write()

    def _stored(self) -> list[dict[str, Any]]:
        stored = verified(self._path)
        if not isinstance(stored, dict) or not {"format", "identity"} <= stored.keys():
            raise self._refusal("something else, or is damaged")
        if stored["format"] != FORMAT:
            raise ValueError(
                f"checkpoint {self._path} has format {stored['format']!r} and this release reads "
                f"{FORMAT}; upgrade torch-letf"
            )
        changed = [what for what, x in self._identity.items() if stored["identity"].get(what) != x]
        if changed and stored["calls"]:
            raise self._refusal(" and ".join(changed))
        return stored["calls"]

    def _write(self) -> None:
        if self._count == 0 and self._calls:
            return
        stored = {"format": FORMAT, "identity": self._identity, "calls": self._calls}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, lambda path: torch.save(stored, path))

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} is of {what}; it serves one analysis, so choose another "
            "path, or delete this file to start again"
        )


def _identity(letf: nn.Module, step: Step, members: Members, seeds: list[int]) -> dict[str, str]:
    """Digests of all that decides the analysis, but for functions. Each key names a difference."""
    observation = step.observation
    assert observation is not None
    assert step.data is not None
    operator = None if callable(observation.operator) else observation.operator
    return {
        "another prior": _digest(members.ensemble, step.log_weights),
        "other data": _digest(*step.data, observation.gate, observation.locations, operator),
        "other settings": _digest(_INCIDENTAL.sub("", repr(letf)), *letf.state_dict().values()),
        "another generator": _digest(seeds),
    }


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.dtype, tuple(part.shape))).encode())
            digest.update(part.detach().cpu().double().numpy().tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


def _no_gradient() -> ValueError:
    return ValueError(
        "checkpoint keeps no gradients and cannot be traced; leave it out, or call the filter "
        "eagerly under torch.no_grad()"
    )
