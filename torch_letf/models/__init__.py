"""The paper's three models, and two partial differential equations."""

from torch_letf.models.kuramoto import KuramotoSivashinsky
from torch_letf.models.lorenz import Lorenz63, Lorenz96
from torch_letf.models.ocean import QuasiGeostrophic
from torch_letf.models.scenewalk import SceneWalk

__all__ = ["KuramotoSivashinsky", "Lorenz63", "Lorenz96", "QuasiGeostrophic", "SceneWalk"]
