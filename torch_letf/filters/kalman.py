"""What the Kalman filters share."""

from collections.abc import Sequence

from torch import Tensor

from torch_letf.filters.base import EnsembleFilter
from torch_letf.step.kalman import KernelOptions, Whitened, kalman_stage
from torch_letf.step.moving import Moved
from torch_letf.step.types import Members, Outcome, Step


class KalmanFilter(EnsembleFilter):
    """A filter whose one stage is a Kalman stage. A subclass defines `move_whitened`."""

    perturbs = False

    def run_stages(self, step: Step, members: Members) -> Outcome:
        if step.log_weights is not None:
            raise ValueError(
                f"log_weights is given, but {type(self).__name__} does not weigh members; pass "
                "only an observation, or use Hybrid or a particle filter"
            )
        return kalman_stage(self, step, members, step.localization)

    def move_whitened(self, problem: Whitened, rows: Tensor) -> Moved:
        """Apply D to anomalies ``(n, any, M)``."""
        raise NotImplementedError

    def kernel_options(self, extras: Sequence[Tensor]) -> KernelOptions | None:
        """With which the kernel does what `move_whitened` does. None if it cannot."""
        return None

    def working_width(self, members: int, components: int, observations: int) -> int:
        return min(members, observations)
