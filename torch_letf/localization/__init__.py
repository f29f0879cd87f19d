"""Sites, and the observations that each one sees."""

from torch_letf.localization.localization import Localization, localizations_of

__all__ = ["Localization", "localizations_of"]
