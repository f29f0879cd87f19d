"""The kernels against the tensor code, on seeded random problems. Run it with their number."""

import ctypes
import struct
import sys
import warnings
from collections import defaultdict
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch

import torch_letf as tl
from torch_letf.kernels import build, reach
from torch_letf.solvers.reach import search_strays

TROUBLES = "none", "none", "sharp", "zero", "equal", "ties", "nan", "huge", "units", "gaps", "wild"
FILTERS = {
    "sinkhorn": lambda lam, **o: tl.ETPF(tl.Sinkhorn(lam), **o),
    "second-order": lambda lam, **o: tl.SecondOrderETPF(tl.Sinkhorn(lam), tl.Riccati(1e-5), **o),
    "exact": lambda _, **o: tl.SecondOrderETPF(tl.Exact(), tl.Riccati(1e-5), **o),
    "netf": lambda _, **o: tl.NETF(**o),
    "esrf": lambda _, **o: tl.ESRF(**o),
    "adaptive": lambda _, **o: tl.ESRF("random", adaptive_inflation=True, **o),
    "capped": lambda _, **o: tl.ESRF(adaptive_inflation="capped", **o),
    "enkf": lambda _, **o: tl.EnKF(**o),
    "hybrid": lambda _, **o: tl.Hybrid(tl.NETF(), target_ess=0.8, **o),
}
# Of the forecast's spread, in float64 and float32. Iterations agree to their tolerance.
LIMITS = {"sinkhorn": (1e-5, 5e-3), "second-order": (2e-2, 5e-2), "exact": (2e-2, 5e-2)}
# The places of the result and of `solved` in each kernel's Arguments. Four solve every problem.
FIELDS = {
    "exact": (2, None),
    "kalman": (0, 10),
    "kalman_backward": (14, 10),
    "lorenz": (2, None),
    "moments": (1, None),
    "netf": (2, 3),
    "reach": (2, None),
    "riccati": (4, 6),
    "sinkhorn": (3, 4),
}
TENSOR = struct.Struct("P8q")  # The address, four sizes and four strides, as in vectors.h.


def field(arguments, place, dtype):
    """The memory of one of a kernel's packed arguments, as an array of four dimensions."""
    address, *numbers = TENSOR.unpack_from(arguments, place * TENSOR.size)
    shape, strides, size = np.array(numbers[:4]), np.array(numbers[4:]), dtype.itemsize
    memory = (ctypes.c_char * int(size * (1 + (shape - 1) @ strides))).from_address(address)
    return np.ndarray(shape, torch.empty(0, dtype=dtype).numpy().dtype, memory, 0, size * strides)


@contextmanager
def watch_kernels(tamper=None):
    """Gives for each kernel that runs a list of whether it solved each problem.

    ``tamper(name, result, solved)`` may change those arrays after a kernel has filled them.
    """
    flags, built = defaultdict(list), build.kernel

    def kernel(name, dtype, size):
        def watched(arguments, first, last):
            done, (result, marks) = run(arguments, first, last), FIELDS[name]
            solved = np.ones(last, bool) if marks is None else field(arguments, marks, torch.bool)
            flags[name] += solved.ravel()[first:last].tolist()
            if tamper is not None:
                tamper(name, field(arguments, result, dtype), solved)
            return done

        run = built(name, dtype, size)
        return run and watched

    with mock.patch.object(build, "kernel", kernel):
        yield flags


def problem(rng, dtype):
    members, size = int(rng.choice([2, 3, 5, 8, 27, 30, 32, 53])), int(rng.choice([1, 2, 3, 7, 21]))
    batch, trouble = int(rng.integers(1, 6)), rng.choice(TROUBLES)
    z = rng.normal(size=(batch, members, size)) + 3 * rng.integers(0, 2, (batch, members, 1))
    observed = rng.choice(size, rng.integers(1, size + 1), replace=False)
    value, variance = 1 + rng.normal(size=(batch, len(observed))), 10 ** rng.uniform(-0.5, 1.5)
    match trouble:
        case "sharp":
            variance = 10 ** rng.uniform(-9, -1)
        case "zero":
            z[:, 0] += 60
        case "equal":
            z[0] = z[0, 0]
        case "ties":
            z[:, :, 0] = 2.0
        case "nan":
            z[0, -1, 0] = np.nan
        case "huge":
            unit = 1e120 if dtype == torch.float64 else 1e15
            z, value, variance = z * unit, value * unit, variance * unit**2
        case "units":
            z[..., -1] *= 1e-5
        case "gaps":
            value[rng.random(value.shape) < 0.5] = np.nan
        case "wild":
            z[:, :, observed[0]], value[:, 0] = 1.0, 1e20
    z = torch.tensor(z, dtype=dtype)
    z = z.mT.contiguous().mT if rng.random() < 0.3 else z
    places = np.arange(size) // rng.integers(1, 3) * 1.0
    places[-1] = np.nan if size > 3 and rng.random() < 0.3 else places[-1]
    local = tl.Localization(rng.uniform(0.6, 4), places) if rng.random() < 0.5 else None
    return z, tl.Observation(value, variance, operator=observed), local, trouble


def check_filter(seed, dtype):
    rng, name = np.random.default_rng(seed), list(FILTERS)[seed % len(FILTERS)]
    z, observation, local, trouble = problem(rng, dtype)
    lam, smoothing = float(rng.choice([1, 10, 40, 150])), rng.random() < 0.25

    def run(fused):
        letf = FILTERS[name](lam, localization=local, fused=fused)
        generator = torch.Generator().manual_seed(seed)
        if not smoothing:
            found = letf.analyse(z, observation, generator=generator)
            return found.ensemble, found.converged, generator.get_state()
        given = letf, lambda z: z, z, [None, observation]
        found = tl.smooth(*given, lag=1, keep=True, generator=generator)
        return found.ensembles, found.converged, generator.get_state()

    (found, *flags), (expected, *expected_flags) = run(True), run(False)
    what = f"{name}, seed {seed}, {dtype}, {tuple(z.shape)}, {trouble}, λ = {lam}"
    assert all(map(torch.equal, flags, expected_flags)), what
    assert torch.equal(found.isnan(), expected.isnan()), what
    limits = LIMITS.get("exact" if smoothing and name == "sinkhorn" else name, (1e-7, 5e-3))
    spread = z.double().std(1, keepdim=True).amax(2, keepdim=True)
    allowed = (
        limits[dtype == torch.float32] * spread + 100 * torch.finfo(dtype).eps * expected.abs()
    )
    assert not ((found - expected).abs() > allowed).any(), (
        f"{what}: {(found - expected).abs().max()}"
    )


def check_gradient(seed, dtype):
    rng, name = np.random.default_rng(seed), ("esrf", "adaptive", "enkf")[seed % 3]
    z, observation, local, trouble = problem(rng, dtype)
    direction, found = torch.tensor(rng.normal(size=z.shape), dtype=dtype), []
    for fused in (True, False):
        letf = FILTERS[name](None, localization=local, fused=fused)
        moved = letf(z.requires_grad_(), observation, generator=torch.Generator().manual_seed(seed))
        found += torch.autograd.grad(moved, z, direction)
    limit = (1e-6 if dtype == torch.float64 else 2e-2) * found[1].abs().amax((1, 2), keepdim=True)
    limit += 100 * torch.finfo(dtype).eps  # A precise value cancels nearly all of the direction.
    what = f"the gradient of {name}, seed {seed}, {dtype}, {tuple(z.shape)}, {trouble}"
    assert torch.equal(found[0].isfinite(), found[1].isfinite()), what
    assert not ((found[0] - found[1]).abs() > limit).any(), what


def check_model(seed, dtype):
    rng = np.random.default_rng(seed)
    shape, size = rng.integers(1, 7, rng.integers(0, 3)).tolist(), int(rng.choice([3, 4, 9, 40]))
    z = torch.tensor(5 * rng.normal(size=(*shape, 2 * size)), dtype=dtype)[..., ::2]
    constant = torch.tensor(rng.uniform(5, 30, shape)) if rng.random() < 0.5 else 9.0
    model, name = (tl.models.Lorenz63, "rho") if size == 3 else (tl.models.Lorenz96, "forcing")
    found, expected = (
        model(0.02, 3, fused=fused, **{name: constant})(z) for fused in (True, False)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=3000 * torch.finfo(dtype).eps)


def check_strays(seed, dtype):
    rng = np.random.default_rng(seed)
    shape = 40, int(rng.choice([2, 5, 30, 130])), int(rng.choice([1, 3, 9]))
    points, weights = rng.standard_cauchy(shape) ** 3, rng.random(shape[:2]) ** 9
    points[::3, 1], weights[::2, 1] = points[::3, 0], 0  # Copies, zeros, and both: padding.
    weights[::5] = 1
    given = [torch.tensor(x, dtype=dtype) for x in (points, weights / weights.sum(1)[:, None])]
    expected = search_strays(*given, 3.0)
    assert expected.any(), f"seed {seed}"
    assert torch.equal(reach.find_strays(*given, 3.0), expected), f"seed {seed}, {dtype}"


def check(count, dtypes=(torch.float64, torch.float32)):
    """Returns the share of its problems that each kernel solved, and did not leave to tensors."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), watch_kernels() as ran:
        for dtype in dtypes:
            for seed in range(count):
                check_filter(seed, dtype)
            for seed in range(count // 8):
                check_model(seed, dtype)
                check_gradient(seed, dtype)
                check_strays(seed, dtype)
    assert not build._failures
    return {name: float(np.mean(solved)) for name, solved in ran.items()}


if __name__ == "__main__":
    dtypes = [getattr(torch, name) for name in sys.argv[2:] or ["float64", "float32"]]
    for name, share in sorted(check(int(sys.argv[1]), dtypes).items()):
        print(f"{name} solved {share:.1%} of its problems")
