"""The ensemble Kalman filter with perturbed observations."""

import torch

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import anomalies_of
from torch_letf.filters.kalman import KalmanFilter
from torch_letf.solvers.whitened import Variant


class EnKF(KalmanFilter):
    """The stochastic ensemble Kalman filter: each member assimilates y plus an error of its own.

    The errors are centred, so the mean is that of `ESRF`, and the covariance is on average. All
    sites share them. It takes the options of `EnsembleFilter`, needs an observation with
    ``variance`` or ``covariance``, and takes no ``log_weights``.
    """

    def _variant(self, batch: Batch, members: int, values: int) -> Variant:
        return Variant(noise=anomalies_of(batch.random(torch.randn, values, members), 2))
