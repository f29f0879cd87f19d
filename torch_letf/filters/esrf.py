"""The ensemble square root filter, which is the LETKF when it is localized."""

from typing import Any

import torch

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import random_rotation
from torch_letf.core.options import POSITIVE, Option, choice
from torch_letf.filters.kalman import KalmanFilter
from torch_letf.solvers.whitened import PLAIN, Variant

LARGEST_CAPPED = 2.0
"""The most that ``"capped"`` multiplies a variance by. With more, the mean follows an outlier."""


class ESRF(KalmanFilter):
    """The ensemble Kalman filter in symmetric square root form. Localized, it is the LETKF.

    Its D is `functional.esrf`, and its covariance is normalised by M − 1. It needs an observation
    with ``variance`` or ``covariance``, and takes no ``log_weights``.

    Args:
        rotation: ``"symmetric"``, or ``"random"`` to mix the anomalies by a uniformly distributed
            orthogonal matrix, shared by all sites.
        adaptive_inflation: True for the finite-size filter, the EnKF-N, which inflates each
            site's forecast by what its innovations ask for. A number in place of True is the
            certainty xN, a numeric option: True is 1, and a larger one inflates less. It also
            widens what no observation informs. ``"capped"`` is True, but at most doubles the
            variance. Afterwards each component gets back the spread that chance correlations took,
            and none ends wider than its forecast. Like relaxation, that is not in `transform`.
        **options: Those of `EnsembleFilter`.
    """

    _ranges = KalmanFilter._ranges | {"adaptive_inflation": POSITIVE}
    _optional = ("adaptive_inflation", *KalmanFilter._optional)
    _shown = ("rotation", "adaptive_inflation", *KalmanFilter._shown)
    capped = False

    def __init__(
        self,
        rotation: str = "symmetric",
        *,
        adaptive_inflation: Option | str = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.rotation = choice(rotation, "rotation", ("symmetric", "random"))
        self.adaptive_inflation = adaptive_inflation

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "adaptive_inflation":
            super().__setattr__(name, value)
            return
        capped = isinstance(value, str)
        if capped and value != "capped":
            raise ValueError(f'{name} is {value!r:.60}; pass "capped", True, False or a number')
        super().__setattr__(name, None if value is False else True if capped else value)
        self.capped = capped

    def extra_repr(self) -> str:
        shown, name = super().extra_repr(), "adaptive_inflation="
        return shown.replace(f"{name}1.0", f"{name}'capped'") if self.capped else shown

    def _variant(self, batch: Batch, members: int, values: int) -> Variant:
        rotation = random_rotation(batch, members) if self.rotation == "random" else None
        if self.adaptive_inflation is None:
            return PLAIN if rotation is None else Variant(rotation=rotation)
        certainty = batch.option(self, "adaptive_inflation")[:, None, None]
        return Variant(None, rotation, certainty, LARGEST_CAPPED if self.capped else torch.inf)
