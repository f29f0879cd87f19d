"""Sites, and the observations that each one sees."""

from torch_letf.localization.localization import Localization

__all__ = ["Localization"]
