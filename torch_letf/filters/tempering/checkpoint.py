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
from torch.nn.functional import pad

from torch_letf.core.files import check_format, verified, write_atomically
from torch_letf.core.linalg import finite_part
from torch_letf.core.modes import needs_grad, traced
from torch_letf.core.precision import cast_like
from torch_letf.core.warnings import warn
from torch_letf.filters.tempering.simulator import traits_of
from torch_letf.observation.operators import Located
from torch_letf.step.failures.reruns import default_generators
from torch_letf.step.types import Context, Members, Problem

FORMAT = 1
_SUMS = 64  # Of each member's components, by which an ensemble is recognised.
_INCIDENTAL = re.compile(r" at 0x\w+|(, )?fused=\w+")


class Journal:
    """A step's operator, which looks its results up in a file before it runs, and adds new ones."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        letf: nn.Module,
        problem: Problem,
        members: Members,
        context: Context,
    ) -> None:
        if traced() or needs_grad(members.ensemble):
            raise _no_gradient()
        if not context.alone:
            raise ValueError(
                "checkpoint serves one analysis, and a run or an outer Tempered makes many; give "
                "it to the outermost Tempered, or save the Run with torch.save"
            )
        self._path = Path(path, "tempered.pt") if Path(path).is_dir() else Path(path)
        self._operator, self._count = problem.predictor.apply, 0
        operator = getattr(problem.observation, "operator", None)
        self._cheap = isinstance(operator, Located)
        prior = finite_part(members.ensemble)
        self._centre, self._unit = prior.mean(1, keepdim=True), prior.std(1, keepdim=True)
        generator = context.batch.generator
        own = [generator] if isinstance(generator, torch.Generator) else []
        self._generators = [*own, *default_generators(context.batch.device)]
        self._identity = _identity(letf, problem, members, [x.initial_seed() for x in own])
        stored = self._stored() if self._path.exists() else None
        self._calls: list[dict[str, Any]] = [] if stored is None else stored["calls"]
        self._simulator = _digest(*traits_of(None if self._cheap else operator))
        if stored is not None:
            self._rewind(stored["generators"])
        if stored and self._calls and stored.get("simulator", self._simulator) != self._simulator:
            self._simulator = stored["simulator"]
            warn(  # No refusal, since mending a crash is a good reason to go on.
                f"checkpoint {self._path} has runs of a simulator with other code or numbers, and "
                "they are used; unless it gives the same results, delete the file and start again"
            )
        self._first = self._states()
        if stored is None:  # A path that cannot be written should not wait for the simulator.
            self._write()

    def __call__(self, ensemble: Tensor) -> Tensor:
        sums = self._sums(ensemble)
        self._count += 1
        if self._count <= len(self._calls):
            call = self._calls[self._count - 1]
            if _differ(sums, call["sums"]):
                raise self._refusal(f"other settings: run {self._count} had other members")
            predicted = cast_like(call["predicted"], ensemble)
            if self._cheap and _differ(finite_part(self._operator(ensemble)), predicted):
                raise self._refusal("other data: its operator had other points")
            self._rewind(call["generators"])
            return predicted
        predicted = self._operator(ensemble)
        if needs_grad(predicted):
            raise _no_gradient()
        kept = predicted.to("cpu", copy=True)
        self._calls.append({"sums": sums, "predicted": kept, "generators": self._states()})
        self._write()
        return predicted

    def forget_failure(self, entries: Tensor) -> None:
        """Drop the run with the most crashes in these entries, so that it is tried anew."""
        crashes = [(~x["predicted"][entries.cpu()].isfinite()).sum() for x in self._calls]
        if crashes and max(crashes) > 0:
            del self._calls[crashes.index(max(crashes)) :]
            self._write()

    def _states(self) -> list[Tensor]:
        return [generator.get_state() for generator in self._generators]

    def _rewind(self, states: list[Tensor]) -> None:
        for generator, state in zip(self._generators, states, strict=False):
            generator.set_state(state)

    def _sums(self, ensemble: Tensor) -> Tensor:
        """In the prior's units, so that a change in any component shows, ``(batch, M, _SUMS)``."""
        parts = finite_part((ensemble.detach() - self._centre) / self._unit)
        return pad(parts, (0, -parts.shape[2] % _SUMS)).unflatten(2, (-1, _SUMS)).sum(2).cpu()

    def _stored(self) -> dict[str, Any] | None:
        """What the file holds of this analysis. None if it is another's, and has no run yet."""
        stored = verified(self._path)
        if not isinstance(stored, dict) or not {"format", "identity"} <= stored.keys():
            raise self._refusal("something else, or is damaged")
        check_format(stored["format"], FORMAT, f"checkpoint {self._path}")
        changed = [what for what, x in self._identity.items() if stored["identity"].get(what) != x]
        if changed and stored["calls"]:
            raise self._refusal(" and ".join(changed))
        return None if changed else stored

    def _write(self) -> None:
        stored = {"format": FORMAT, "identity": self._identity, "calls": self._calls}
        stored |= {"generators": self._first, "simulator": self._simulator}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, lambda path: torch.save(stored, path))

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} is of {what}; it serves one analysis, so choose another "
            "path, or delete this file to start again"
        )


def _differ(now: Tensor, then: Tensor) -> bool:
    """By more than another machine's rounding would explain."""
    return bool(((now - then).abs() > 1e-3 * now.std(1, keepdim=True)).any())


def _identity(
    letf: nn.Module, problem: Problem, members: Members, seeds: list[int]
) -> dict[str, str]:
    """Digests of all that decides the analysis, but for functions. Each key names a difference."""
    observation = problem.observation
    assert observation is not None
    assert problem.data is not None
    operator = None if callable(observation.operator) else observation.operator
    labels = getattr(observation._read, "labels", None)
    names = None if labels is None else [*map(str, labels.names), *map(str, labels)]
    return {
        "another prior": _digest(members.ensemble, problem.log_weights),
        "other data": _digest(
            *problem.data, observation.gate, observation.locations, operator, names
        ),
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
