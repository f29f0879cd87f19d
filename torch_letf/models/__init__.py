"""The paper's three models."""

from torch_letf.models.lorenz import Lorenz63, Lorenz96
from torch_letf.models.scenewalk import SceneWalk

__all__ = ["Lorenz63", "Lorenz96", "SceneWalk"]
