"""Problems and independent references that several test files use."""

import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_letf as tl


def tight(transport, **options):
    return tl.SecondOrderETPF(transport, tl.Riccati(1e-12), **options)


# With tolerances at which the results are exact to about 1e-9 in float64.
TIGHT = {
    "etpf": tl.ETPF,
    "etpf-sinkhorn": lambda **o: tl.ETPF(tl.Sinkhorn(10, 1e-13), **o),
    "second-order": lambda **o: tight(tl.Sinkhorn(40, 1e-13), **o),
    "second-order-exact": lambda **o: tight(tl.Exact(), **o),
    "second-order-geomloss": lambda **o: tight(tl.GeomLoss(100, 1e-13), **o),
    "netf": tl.NETF,
    "netf-symmetric": lambda **o: tl.NETF("symmetric", **o),
    "netf-random": lambda **o: tl.NETF("random", **o),
    "esrf": tl.ESRF,
    "esrf-random": lambda **o: tl.ESRF("random", **o),
    "hybrid": lambda **o: tl.Hybrid(tight(tl.Sinkhorn(10, 1e-13)), alpha=0.6, **o),
    "hybrid-ess": lambda **o: tl.Hybrid(tl.NETF(), target_ess=0.8, **o),
    "esrf-adaptive": lambda **o: tl.ESRF(adaptive_inflation=True, **o),
    "enkf-random": tl.EnKF,
    "tempered-esrf": lambda **o: tl.Tempered(tl.ESRF(), 2, **o),
    "tempered-netf": lambda **o: tl.Tempered(tl.NETF(), target_ess=0.7, **o),
}
DEFAULT = TIGHT | {
    "etpf-sinkhorn": lambda **o: tl.ETPF(tl.Sinkhorn(10), **o),
    "second-order": tl.SecondOrderETPF,
    "second-order-exact": lambda **o: tl.SecondOrderETPF(tl.Exact(), **o),
    "second-order-geomloss": lambda **o: tl.SecondOrderETPF(tl.GeomLoss(100), **o),
    "hybrid": tl.Hybrid,
    "sir": tl.SIR,
}
PARTICLE = [name for name in TIGHT if name.startswith(("etpf", "second", "netf"))]
KALMAN = [name for name in TIGHT if "esrf" in name or "enkf" in name]

every_filter = pytest.mark.parametrize("make", DEFAULT.values(), ids=DEFAULT)
every_tight_filter = pytest.mark.parametrize("make", TIGHT.values(), ids=TIGHT)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def problem(*batch, members=12, components=3):
    """A skewed, correlated ensemble, and an observation of its first two components."""
    ensemble = randn(*batch, members, components)
    ensemble = ensemble + 0.3 * ensemble.roll(1, -1) ** 2
    return ensemble, tl.Observation(randn(*batch, 2), [0.8, 1.5], operator=[0, 1])


def close(found, expected, tol=1e-9):
    found, expected = (
        x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x)
        for x in (found, expected)
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol, equal_nan=False)


def moments(ensemble, weights=None):
    """The mean, and the covariance normalised by M."""
    if weights is None:
        weights = torch.ones_like(ensemble[..., 0]) / ensemble.shape[-2]
    mean = torch.einsum("...m,...mi->...i", weights, ensemble)
    anomalies = ensemble - mean[..., None, :]
    return mean, torch.einsum("...m,...mi,...mj->...ij", weights, anomalies, anomalies)


def relative_error(found, expected):
    """The largest relative error of a batch of matrices, in the Frobenius norm."""
    return ((found - expected).norm(dim=(-2, -1)) / expected.norm(dim=(-2, -1))).max().item()


def kalman_filter(mean, covariance, steps):
    """Forecast and analysis moments, for steps of (F, offset, Q, H, R, y). NaN is missing."""
    record = []
    for F, offset, Q, H, R, y in steps:
        ahead, spread = F @ mean + offset, F @ covariance @ F.T + Q
        seen = ~np.isnan(y)
        H, R = H[seen], R[np.ix_(seen, seen)]
        gain = spread @ H.T @ np.linalg.inv(H @ spread @ H.T + R)
        mean, covariance = ahead + gain @ (y[seen] - H @ ahead), spread - gain @ H @ spread
        record.append((F, ahead, spread, mean, covariance))
    return record


def rts_smoother(record):
    """The means and standard deviations given all of a `kalman_filter` record."""
    smoothed = [record[-1][3:]]
    for (*_, mean, covariance), (F, ahead, spread, *_) in zip(
        record[-2::-1], record[:0:-1], strict=True
    ):
        gain, (later, its) = covariance @ F.T @ np.linalg.inv(spread), smoothed[-1]
        change = gain @ (its - spread) @ gain.T
        smoothed.append((mean + gain @ (later - ahead), covariance + change))
    means, covariances = map(np.array, zip(*smoothed[::-1], strict=True))
    return means, np.sqrt(covariances.diagonal(0, 1, 2))


def sample_moments(ensemble):
    return ensemble.mean(0).numpy(), np.atleast_2d(ensemble.T.cov().numpy())


class Largest(TorchDispatchMode):
    """Notes the most elements that any tensor made within it has."""

    elements = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def python(*arguments, **options):
    """Run the interpreter to a successful end."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*arguments, **options):
    """Run two ranks on loopback."""
    launch = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    return python("-m", "torch.distributed.run", *launch.split(), *arguments, **options)
