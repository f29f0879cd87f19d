"""Sites, and the observations that each one sees."""

from torch_letf.localization.correlation import CorrelationLocalization
from torch_letf.localization.localization import Localization, localizations_of

__all__ = ["CorrelationLocalization", "Localization", "localizations_of"]
