"""Ensemble data assimilation as PyTorch layers."""

from torch_letf import compat as compat
from torch_letf import functional, metrics, models, networks
from torch_letf.core.warnings import ConvergenceWarning, DivergenceWarning
from torch_letf.cycling.assimilation import assimilate, cycle, forecast, smooth
from torch_letf.cycling.run import Run
from torch_letf.cycling.simulate import simulate
from torch_letf.filters.base import Analysis, EnsembleFilter
from torch_letf.filters.enkf import EnKF
from torch_letf.filters.esrf import ESRF
from torch_letf.filters.etpf import ETPF, SecondOrderETPF
from torch_letf.filters.hybrid import Hybrid
from torch_letf.filters.learned import Learned
from torch_letf.filters.netf import NETF
from torch_letf.filters.sir import SIR
from torch_letf.filters.tempering.tempered import Tempered
from torch_letf.localization import CorrelationLocalization, Localization
from torch_letf.montecarlo.blocks import monte_carlo
from torch_letf.observation.observation import Observation
from torch_letf.simulators.per_member import per_member
from torch_letf.solvers.annealed import GeomLoss
from torch_letf.solvers.exact import Exact
from torch_letf.solvers.riccati import EulerRiccati, Riccati
from torch_letf.solvers.sinkhorn import Sinkhorn
from torch_letf.solvers.transport import first_order
from torch_letf.state.layout import StateLayout

__version__ = "0.3.0"

__all__ = [
    "ESRF",
    "ETPF",
    "NETF",
    "SIR",
    "Analysis",
    "ConvergenceWarning",
    "CorrelationLocalization",
    "DivergenceWarning",
    "EnKF",
    "EnsembleFilter",
    "EulerRiccati",
    "Exact",
    "GeomLoss",
    "Hybrid",
    "Learned",
    "Localization",
    "Observation",
    "Riccati",
    "Run",
    "SecondOrderETPF",
    "Sinkhorn",
    "StateLayout",
    "Tempered",
    "assimilate",
    "cycle",
    "first_order",
    "forecast",
    "functional",
    "metrics",
    "models",
    "monte_carlo",
    "networks",
    "per_member",
    "simulate",
    "smooth",
]
