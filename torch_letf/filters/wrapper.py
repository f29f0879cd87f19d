"""What the filters around another filter share."""

from typing import Any

from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.values import Members, Outcome, Step


class Wrapper(EnsembleFilter):
    """A filter whose stages are a whole step of ``letf``. A subclass adds its own idea to that."""

    _parts = ("letf", *EnsembleFilter._parts)

    def __init__(self, letf: EnsembleFilter, **options: Any) -> None:
        super().__init__(**options)
        if not isinstance(letf, EnsembleFilter):
            raise TypeError(f"letf is {letf!r:.60}; pass a filter, such as ESRF()")
        self.letf = letf
        letf.check_localization(self.weight_localization())

    def weight_localization(self) -> Localization | None:
        return self.letf.weight_localization() or self.localization

    def run_stages(self, step: Step, members: Members) -> Outcome:
        self.letf.check_localization(self.weight_localization())
        return self.letf.run_step(step, members)
