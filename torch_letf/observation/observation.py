"""What was observed, how, and with which errors."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_letf.core.arrays import ArrayLike, as_members, as_tensor, at_least_float32, ends, fits
from torch_letf.core.batch import Batch, checked_generator
from torch_letf.core.labels import axes_of, column_names
from torch_letf.core.linalg import diagonal
from torch_letf.core.modes import traced
from torch_letf.core.options import positive_number
from torch_letf.core.precision import cast_like, has_float64, moved_to, without_autocast
from torch_letf.core.private import collators
from torch_letf.core.trees import register_attributes
from torch_letf.core.uploads import is_capturing, upload_once
from torch_letf.observation import angles
from torch_letf.observation.collating import collate
from torch_letf.observation.drawing import gaussian_errors, sampled
from torch_letf.observation.errors import check_covariance
from torch_letf.observation.labelled import (
    check_order,
    expected_of,
    in_order,
    names_of,
    time_first,
)
from torch_letf.observation.network import frozen, network_of
from torch_letf.observation.operators import as_operator, predict
from torch_letf.observation.series import series


class Observation:
    """An observed value, with its operator and its errors.

    Tensors are kept by reference, so gradients reach them. Other arrays are copied. pandas and
    xarray objects are lined up with ``value`` by their labels.

    It is a pytree whose leaves are the value, errors other than a plain number, and a matrix
    operator. A ``DataLoader`` batches observations, or series, that differ only in their values
    and errors.

    Args:
        value: ``(..., Ny)``, broadcast to the batch; a number means ``Ny = 1``. NaN or masked
            means missing, for that batch entry and component.
        variance: Of independent Gaussian errors: a number, or an array that broadcasts to
            ``(..., Ny)``.
        covariance: Of correlated Gaussian errors, ``(..., Ny, Ny)``, in place of ``variance``.
        likelihood: For other errors, a function from the predicted observations ``(..., M, Ny)``
            to a distribution, as in ``lambda hz: Laplace(hz, 2.0)``. Particle steps use it when it
            is given. Kalman steps always need ``variance`` or ``covariance``. Without those, the
            operator may give any width that the likelihood takes, such as class logits.
        operator: None for the whole state, integer indices, a slice, a matrix ``(Ny, Nz)``, or a
            function or module from ``(..., M, Nz)`` to ``(..., M, Ny)``.
        locations: ``(Ny,)`` or ``(Ny, d)``, for localization. They are inferred when ``operator``
            is None, indices, a slice, or from `StateLayout.at`.
        gate: A value further than this many standard deviations of its innovation from the
            forecast counts as missing, and shows in `Analysis.rejected`.
        period: For values that wrap around, such as angles: a number, or one for each value with
            None where it does not wrap. Differences from such a value are wrapped.
    """

    def __init__(
        self,
        value: ArrayLike,
        variance: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
        likelihood: Callable[[Tensor], Distribution] | None = None,
        operator: ArrayLike | Callable[[Tensor], Tensor] | None = None,
        locations: ArrayLike | None = None,
        gate: float | None = None,
        period: ArrayLike | None = None,
    ) -> None:
        if variance is not None and covariance is not None:
            raise ValueError("variance and covariance are both given; pass only one of them")
        if variance is None and covariance is None and likelihood is None:
            raise ValueError(
                "the observation has no errors; pass variance=, covariance= or likelihood="
            )
        if likelihood is not None and not callable(likelihood):
            raise TypeError(
                f"likelihood is {likelihood!r:.60}; pass a function of the predicted observations, "
                "as in lambda hz: Laplace(hz, 2.0)"
            )
        if gate is not None and variance is None and covariance is None:
            raise ValueError("gate needs the errors' size; pass variance= or covariance= as well")
        if locations is None and hasattr(operator, "locations_in"):
            locations = getattr(operator, "locations", None)
        parts = {"variance": variance, "covariance": covariance, "period": period}
        parts = in_order(value, parts | {"operator": operator, "locations": locations})
        variance, covariance, period, operator, locations = parts.values()
        self._keep_labels(value, parts)
        value = as_tensor(value, "value")
        self.value: Tensor = value if value.ndim else value[None]
        self.variance = None if variance is None else as_tensor(variance, "variance")
        self.covariance = None if covariance is None else as_tensor(covariance, "covariance")
        self.likelihood = likelihood
        self.operator = as_operator(operator)
        self.locations = None if locations is None else as_tensor(locations, "locations")
        self.gate = None if gate is None else positive_number(gate, "gate")
        self.period = None if period is None else angles.as_period(period, self.value.shape[-1])
        self._columns = column_names(locations)
        if locations is not None:
            network = frozen(locations, self.locations)
        elif isinstance(self.operator, Tensor) and self.operator.ndim == 2:
            network = None
        else:
            network = frozen(operator, self.operator)
        self._keep_network(network)
        self._check_shapes()
        if not (traced() or self.value.is_meta or is_capturing(self.value)):
            self.check_errors()
            if self.covariance is not None:
                check_covariance(self.covariance.detach())

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        _register(cls)

    @classmethod
    def series(
        cls,
        values: ArrayLike,
        variance: ArrayLike | None = None,
        *,
        varying: str | Collection[str] = (),
        **keywords: Any,
    ) -> Sequence["Observation"]:
        """One observation for each time.

        Args:
            values: ``(K, ..., Ny)``, or ``(K,)`` for one number at each time.
            variance: Split along time if it has as many dimensions as ``values``, else shared.
            varying: Which of ``"variance"``, ``"covariance"``, ``"operator"`` and ``"locations"``
                have time as their first dimension.
            **keywords: The other arguments of `Observation`, shared by all times unless varying.
        """
        values = time_first(values, variance)
        names = [varying] if isinstance(varying, str) else varying
        keywords = in_order(values, keywords | {"variance": variance}, names)
        others = {name: x for name, x in keywords.items() if name != "variance"}
        found = series(cls, values, keywords["variance"], varying, others)
        if len(axes_of(values)) > 1:
            found._whole._keep_labels(values, keywords)
            found.labels = names_of(values)
        return found

    def draw(self, ensemble: ArrayLike, *, generator: torch.Generator | None = None) -> Tensor:
        """What each member would be measured as, errors included. The value is not used.

        The errors come from ``likelihood`` if there is one, and are otherwise Gaussian.

        Args:
            ensemble: ``(..., M, Nz)``, such as a run's ``ensembles``.
            generator: The source of the errors, by default torch's global one.

        Returns:
            ``(..., M, Ny)``, with NaN where the variance is NaN.
        """
        members, generator = as_members(ensemble), checked_generator(generator)
        predicted = predict(self.operator, at_least_float32(members), self._read)
        if self.likelihood is not None:
            return sampled(self.likelihood, predicted, generator).to(members.dtype)
        with without_autocast(predicted.device):
            errors = gaussian_errors(self.variance, self.covariance, Batch(predicted, generator))
        return (predicted + errors).to(members.dtype)

    def to(self, *arguments: Any, **keywords: Any) -> "Observation":
        """With another dtype or device, as for a tensor. A series has this method too.

        Indices and locations keep their dtype. A module that is the operator is not moved.
        """
        value = self.value.to(*arguments, **keywords)
        if not value.is_floating_point():
            raise TypeError(f"an Observation cannot be {value.dtype}; pass a floating-point dtype")
        other = self.with_numbers(value)
        for name, part in vars(self).items():
            if name == "value" or not isinstance(part, Tensor):
                continue
            if name == "locations" or not part.is_floating_point():
                part = moved_to(part, value.device)
            elif has_float64(value.device.type):
                part = part.to(*arguments, **keywords)
            else:
                part = cast_like(part, value)
            setattr(other, name, part)
        other._keep_network(network_of(self))
        return other

    def check_against(self, ensemble: ArrayLike) -> None:
        """Refuse a value of the whole state whose labels are an ensemble's in another order."""
        if self._names:
            check_order(self._names, names_of(ensemble), "the ensemble's components")

    def nearest(self, predicted: Tensor) -> Tensor:
        """Predictions ``(..., M, Ny)``, moved by whole periods to be near the value."""
        if self.period is None or predicted.shape[-1] != self.value.shape[-1]:
            return predicted
        value, period = cast_like(self.value, predicted), upload_once(self.period, predicted)
        return angles.nearest(predicted, value, period)

    def with_numbers(self, value: Tensor, variance: Tensor | None = None) -> "Observation":
        """The same network with another value, and perhaps another variance. Nothing is checked."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        if variance is not None:
            other.variance = (
                variance if isinstance(variance, Tensor) else as_tensor(variance, "variance")
            )
        other.value = value
        return other

    def __repr__(self) -> str:
        given = ((name, part) for name, part in vars(self).items() if part is not None)
        parts = (f"{name}={_describe(part)}" for name, part in given if name[0] != "_")
        return f"Observation({', '.join(parts)})"

    def _keep_network(self, network: Any) -> None:
        self._network: tuple[Any, Any, Any] = self.operator, self.locations, network

    def _keep_labels(self, value: ArrayLike, parts: dict[str, Any]) -> None:
        """For an ensemble, or for a function's result, that has labels too."""
        self._names = names_of(value) if parts.get("operator") is None else ()
        self._read = expected_of(value, parts)

    def _check_shapes(self) -> None:
        size = self.value.shape[-1]
        if self.variance is not None and not fits(self.variance.shape[-1:], (size,)):
            raise ValueError(
                f"variance has shape {tuple(self.variance.shape)} but value has {size} components; "
                f"pass a number, (..., {size}), or (..., 1) for one variance a batch entry"
            )
        if self.covariance is not None and self.covariance.shape[-2:] != (size, size):
            raise ValueError(
                f"covariance has shape {tuple(self.covariance.shape)} but value has {size} "
                f"components; pass (..., {size}, {size}), or variance= for independent errors"
            )
        places = self.locations
        if places is not None and (places.ndim not in (1, 2) or len(places) != size):
            raise ValueError(
                f"locations has shape {tuple(places.shape)} but value has {size} components; "
                f"pass ({size},) or ({size}, d)"
            )

    def check_errors(self) -> None:
        """Every observed value needs a usable variance. A learned one is checked at each use."""
        name, variance = "variance", self.variance
        if self.covariance is not None:
            name, variance = "the diagonal of covariance", diagonal(self.covariance)
        if variance is None or variance.is_meta or is_positive(variance):
            return
        variance = variance.detach()
        unusable = ~((variance > 0) & (variance < torch.inf))
        try:
            variance, unusable, missing = torch.broadcast_tensors(
                variance, unusable, self.value.isnan().to(variance.device)
            )
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(variance.shape)}, which does not broadcast against "
                f"value's, {tuple(self.value.shape)}; give them the same batch shape"
            ) from None
        unusable = unusable & ~missing
        if unusable.any():
            raise ValueError(
                f"{name} must be positive and finite, found {variance[unusable][0].item():g}; use "
                "a small one for a precise value, NaN as the value to leave it out, or "
                "torch.nn.utils.parametrize to keep a learned one positive"
            )


def is_positive(variance: Tensor) -> bool:
    """Whether all its numbers are positive and finite."""
    found = ends(variance.flatten() if variance.ndim > 1 else variance) if variance.numel() else [1]
    return min(found) > 0 and sum(found) < math.inf


def _leaves(observation: Observation) -> list[str]:
    """Indices, places and plain numbers are structure, which a map of the leaves would spoil."""
    operator, variance = observation.operator, observation.variance
    is_number = isinstance(variance, Tensor) and variance.ndim == 0 and not variance.requires_grad
    is_matrix = isinstance(operator, Tensor) and operator.ndim > 1
    return ["value", *["variance"] * (not is_number), "covariance", *["operator"] * is_matrix]


def _register(kind: type[Observation]) -> None:
    register_attributes(kind, _leaves, network_of, Observation._keep_network, "_network")
    collators[kind] = collate


_register(Observation)


def _describe(part: object) -> str:
    if isinstance(part, Tensor):
        few = part.numel() <= 4 and not part.is_meta
        return str(part.tolist()) if few else f"tensor(shape={tuple(part.shape)})"
    return repr(part)
