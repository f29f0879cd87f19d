"""The ensemble Kalman filter with perturbed observations."""

from collections.abc import Sequence

from torch import Tensor

from torch_letf.filters.kalman import KalmanFilter
from torch_letf.solvers import kalman
from torch_letf.step.kalman import KernelOptions, Whitened
from torch_letf.step.moving import Moved


class EnKF(KalmanFilter):
    """The stochastic ensemble Kalman filter: each member assimilates y plus an error of its own.

    The errors are centred, so the mean is that of `ESRF`, and the covariance is on average. All
    sites share them. It takes the options of `EnsembleFilter`, needs an observation with
    ``variance`` or ``covariance``, and takes no ``log_weights``.
    """

    perturbs = True

    def kernel_options(self, extras: Sequence[Tensor]) -> KernelOptions | None:
        return KernelOptions() if type(self).move_whitened is EnKF.move_whitened else None

    def move_whitened(self, problem: Whitened, rows: Tensor) -> Moved:
        observed, innovation, gain, _, noise, moderate = problem
        assert noise is not None
        innovations = kalman.perturbed(observed, innovation, gain, noise)
        return Moved(kalman.update(observed, innovations, gain, rows, moderate)[0])
