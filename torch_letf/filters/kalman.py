"""What the Kalman filters share."""

from torch_letf.core.batch import Batch
from torch_letf.filters.base import EnsembleFilter
from torch_letf.solvers.whitened import Variant
from torch_letf.step.kalman import kalman_stage


class KalmanFilter(EnsembleFilter):
    """A filter whose one stage is a Kalman stage."""

    _needs_observation = True
    _move = kalman_stage

    def _variant(self, batch: Batch, members: int, values: int) -> Variant:
        """The options and draws of one stage, for each entry. All of its sites share them."""
        raise NotImplementedError
