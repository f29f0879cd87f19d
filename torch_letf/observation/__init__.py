"""What was observed. Pickles of release 0.1 look for these classes here."""

from torch_letf.observation.observation import Observation
from torch_letf.observation.series import _Series

__all__ = ["Observation", "_Series"]
