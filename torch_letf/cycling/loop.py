"""Running a filter in time."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_ensemble, as_tensor, fits, widened
from torch_letf.core.batch import checked_generator, draw
from torch_letf.core.linalg import anomalies_of
from torch_letf.core.progress import progress_bar
from torch_letf.core.warnings import require, skipping, warn_unconverged
from torch_letf.filters.base import Analysis, EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import as_operator, call_in_own_dtype, predict

Model = Callable[[Tensor], ArrayLike]

_CYCLES_A_STACK = 256


@dataclass(frozen=True)
class Run:
    """The record of `assimilate`, time first.

    Attributes:
        mean: The analysis means, ``(K, ..., Nz)``.
        spread: Their standard deviations, over M − 1, ``(K, ..., Nz)``.
        ess: ``(K, ...)``, or ``(K, ..., sites)`` if localized.
        log_likelihood: ``(K, ...)``. Its sum over time is the log-likelihood of the record.
        converged: ``(K, ...)``.
        ensemble: The last analysis, ``(..., M, Nz)``, from which a run can go on.
        ensembles: Every analysis, ``(K, ..., M, Nz)``, with ``keep=True``; otherwise None.
    """

    mean: Tensor
    spread: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor
    ensemble: Tensor
    ensembles: Tensor | None = None

    def to_xarray(self) -> Any:
        """The fields as an ``xarray.Dataset``. It needs the ``xarray`` extra.

        The dimensions are ``time``, ``batch`` (``batch_0``, ``batch_1``, ... if there are several),
        ``member``, ``component`` and ``site``.
        """
        count = self.ensemble.ndim - 2
        batch = ["batch"] if count == 1 else [f"batch_{axis}" for axis in range(count)]
        series = ["time", *batch]
        dimensions = {
            "mean": [*series, "component"],
            "spread": [*series, "component"],
            "ess": [*series, "site"][: self.ess.ndim],
            "log_likelihood": series,
            "converged": series,
            "ensemble": [*batch, "member", "component"],
            "ensembles": [*series, "member", "component"],
        }
        variables = {
            name: (dimensions[name], (widened(x) if x.is_floating_point() else x).numpy(force=True))
            for name, x in vars(self).items()
            if x is not None
        }
        return require("xarray", "xarray").Dataset(variables)


Run.__module__ = "torch_letf.cycling"  # The name under which runs are saved.
# So that torch.load opens a saved Run or Analysis without unpickling arbitrary objects.
torch.serialization.add_safe_globals([Run, Analysis])


def simulate(
    model: Model,
    state: ArrayLike,
    steps: int,
    *,
    variance: ArrayLike,
    operator: ArrayLike | None = None,
    locations: ArrayLike | None = None,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Sequence[Observation]]:
    """Make a truth and noisy observations of it, for a twin experiment.

    Args:
        model: Advances ``(..., Nz)`` by one observation interval.
        state: The start, ``(..., Nz)``. It is not part of the truth.
        steps: The number of observation times.
        variance: Of the Gaussian observation errors. It broadcasts to ``(steps, ..., Ny)``.
        operator: As in `Observation`. A function sees the truth as an ensemble of one member.
        locations: As in `Observation`.
        generator: The source of the errors.

    Returns:
        The truth ``(steps, ..., Nz)``, which begins with ``model(state)``, and its observations.
    """
    _check_model(model)
    state, operator = as_tensor(state, "state"), as_operator(operator)
    if state.ndim == 0:
        raise ValueError("state is a single number; pass (..., Nz), so [x] for a scalar state")
    states = []
    for _ in range(as_count(steps, "steps")):
        state = _forecast(model, state)
        states.append(state)
    exact = torch.stack([predict(operator, widened(z)[..., None, :])[..., 0, :] for z in states])

    variance = as_tensor(variance, "variance")
    if not fits(variance.shape, exact.shape):
        raise ValueError(
            f"variance has shape {tuple(variance.shape)} but the observations have "
            f"{tuple(exact.shape)}; pass a number, or an array that broadcasts to that"
        )
    Observation(exact, variance)  # A negative variance must not pass as missing values.
    noise = draw(torch.randn, exact.shape, exact.dtype, exact.device, checked_generator(generator))
    values = exact + noise * variance.sqrt().to(exact)
    observations = Observation.series(values, variance, operator=operator, locations=locations)
    return torch.stack(states), observations


def cycle(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike,
    observations: Iterable[Observation | None],
    *,
    generator: torch.Generator | None = None,
) -> Iterator[Analysis]:
    """Forecast and analyse in turn, and yield each analysis.

    Memory stays constant unless autograd is recording. Each kind of warning is issued once.

    Args:
        letf: The filter.
        model: Advances ``(..., M, Nz)`` by one observation interval.
        ensemble: The start, ``(..., M, Nz)``, one interval before the first observation.
        observations: Any iterable. They may differ in size and operator. None is a forecast with
            no analysis, and so with no inflation, rejuvenation or bounds.
        generator: The filter's source of randomness.
    """
    if not isinstance(getattr(letf, "_orig_mod", letf), EnsembleFilter):
        raise TypeError(f"letf is {letf!r:.60}; pass a filter, such as SecondOrderETPF()")
    _check_model(model)
    if not isinstance(observations, Iterable) or hasattr(observations, "shape"):
        raise TypeError(
            f"observations is a {type(observations).__name__}; pass "
            "Observation.series(values, variance), or any iterable of Observation"
        )
    return _cycles(letf, model, as_ensemble(ensemble), observations, checked_generator(generator))


def assimilate(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike,
    observations: Iterable[Observation | None],
    *,
    keep: bool = False,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Run:
    """Run `cycle` to its end and collect the results.

    Args:
        letf: As in `cycle`.
        model: As in `cycle`.
        ensemble: As in `cycle`.
        observations: As in `cycle`.
        keep: Whether to keep every analysis ensemble.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        generator: As in `cycle`.
    """
    analyses = cycle(letf, model, ensemble, observations, generator=generator)
    last = _no_analysis(letf, as_ensemble(ensemble))
    stacks = [[field[None][:0] for field in _record(last, keep)]]
    recent = []
    total = len(observations) if isinstance(observations, Sized) else None
    with progress_bar(progress, total, "cycle") as bar:
        for last in analyses:
            recent.append(_record(last, keep))
            if len(recent) == _CYCLES_A_STACK:  # A small tensor weighs far more than its numbers.
                stacks.append([torch.stack(field) for field in zip(*recent, strict=True)])
                recent = []
            bar.update()
    if recent:
        stacks.append([torch.stack(field) for field in zip(*recent, strict=True)])
    mean, spread, ess, likelihood, converged, *kept = map(torch.cat, zip(*stacks, strict=True))
    return Run(mean, spread, ess, likelihood, converged, last.ensemble, *kept)


def _cycles(
    letf: EnsembleFilter,
    model: Model,
    ensemble: Tensor,
    observations: Iterable[Observation | None],
    generator: torch.Generator | None,
) -> Iterator[Analysis]:
    issued: set[type[Warning]] = set()
    for observation in observations:
        forecast = _forecast(model, ensemble)
        with skipping(issued):
            if observation is None:
                analysis = _no_analysis(letf, forecast)
                warn_unconverged(analysis.converged, letf, "Their forecast is not finite.")
            else:
                analysis = letf.analyse(forecast, observation, generator=generator)
        ensemble = analysis.ensemble
        yield analysis


def _check_model(model: object) -> None:
    if not callable(model) or isinstance(model, type):
        raise TypeError(f"model is {model!r:.60}; pass a function or an instance, as in Lorenz63()")


def _forecast(model: Model, states: Tensor) -> Tensor:
    # A copy, because a model that steps in place would overwrite the input and the record.
    forecast = as_tensor(call_in_own_dtype(model, states.clone()), "the model's result")
    if forecast.shape != states.shape:
        raise ValueError(
            f"model maps shape {tuple(states.shape)} to {tuple(forecast.shape)}; it must return "
            "the shape that it is given, with the components last"
        )
    return forecast.to(states)


def _no_analysis(letf: EnsembleFilter, forecast: Tensor) -> Analysis:
    """The forecast as it is, with the statistics of equal weights."""
    *batch, members, components = forecast.shape
    localization = letf._site_localization()
    sites = [] if localization is None else [int(localization.sites(components).max()) + 1]
    like = widened(forecast[:0])
    return Analysis(
        forecast,
        weights=like.new_full((*batch, *sites, members), 1 / members),
        ess=like.new_full((*batch, *sites), members),
        log_likelihood=like.new_zeros(batch),
        converged=forecast.isfinite().all((-2, -1)),
    )


def _record(analysis: Analysis, keep: bool) -> list[Tensor]:
    """One time's part of a `Run`, in the order of its fields."""
    ensemble = analysis.ensemble
    anomalies = anomalies_of(widened(ensemble).mT.contiguous(), -1)
    mean = ensemble[..., 0, :] - anomalies[..., 0]
    spread = torch.linalg.vector_norm(anomalies, dim=-1) / (ensemble.shape[-2] - 1) ** 0.5
    moments = [mean.to(ensemble.dtype), spread.to(ensemble.dtype)]
    statistics = [analysis.ess, analysis.log_likelihood, analysis.converged]
    return moments + statistics + ([ensemble] if keep else [])
