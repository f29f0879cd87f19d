"""The ensemble Kalman filter with perturbed observations."""

from torch import Tensor

from torch_letf.filters.kalman import KalmanFilter
from torch_letf.solvers import kalman
from torch_letf.step.kalman import Whitened
from torch_letf.step.sweep import Moved


class EnKF(KalmanFilter):
    """The stochastic ensemble Kalman filter: each member assimilates y plus an error of its own.

    The errors are centred, so the mean is that of `ESRF`, and the covariance is on average. All
    sites share them. It takes the options of `EnsembleFilter`, needs an observation with
    ``variance`` or ``covariance``, and takes no ``log_weights``.
    """

    perturbs = True

    def move_whitened(self, problem: Whitened, rows: Tensor) -> Moved:
        observed, innovation, gain, _, noise, moderate = problem
        assert noise is not None
        share = gain * (rows.shape[2] - 1)  # A share of the likelihood has errors of 1 / share.
        innovations = innovation - observed + noise * share.where(share > 0, 1.0).rsqrt()
        return Moved(kalman.update(observed, innovations, gain, rows, moderate)[0])
