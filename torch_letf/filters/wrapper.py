"""What the filters around another filter share."""

from typing import Any

from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.types import Members, Outcome, Step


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
        self.check_inside(step)
        return self.letf.run_step(step, members)

    def check_inside(self, step: Step) -> None:
        """Refuse a localization that the filter inside cannot take, or would not use."""
        self.letf.check_localization(self.weight_localization())
        own, outer = self.letf.weight_localization(), step.localization
        if own and outer and outer.local_likelihood and not own.local_likelihood:
            raise ValueError(
                "local_likelihood is set on a wrapper, but the filter inside uses a localization "
                "of its own; set it on that one"
            )
