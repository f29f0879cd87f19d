"""What the filters around another filter share."""

from typing import Any

from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.types import Problem


class Wrapper(EnsembleFilter):
    """A filter whose stages are whole steps of ``letf``. A subclass adds its own idea to that."""

    _parts = ("letf", *EnsembleFilter._parts)
    _inner = ("letf",)

    def __init__(self, letf: EnsembleFilter, **options: Any) -> None:
        super().__init__(**options)
        if not isinstance(letf, EnsembleFilter):
            raise TypeError(f"letf is {letf!r:.60}; pass a filter, such as ESRF()")
        self.letf = letf
        letf._check_localization(self._weight_localization())

    def _weight_localization(self) -> Localization | None:
        return self.letf._weight_localization() or self.localization

    def _check_inside(self, problem: Problem) -> None:
        """Refuse a localization that the filter inside cannot take, or would not use."""
        self.letf._check_localization(self._weight_localization())
        own, outer = self.letf._weight_localization(), problem.localization
        if own and outer and outer.local_likelihood and not own.local_likelihood:
            raise ValueError(
                "local_likelihood is set on a wrapper, but the filter inside uses a localization "
                "of its own; set it on that one"
            )
