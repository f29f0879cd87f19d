"""fused=True against the tensor code, and everything that can go wrong in building it."""

import os
import shutil
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import kernel_problems
import numpy as np
import pytest
import torch
from support import TIGHT, close, problem, python, randn, seeded

import torch_letf as tl
from torch_letf.kernels import build, launch

pytestmark = pytest.mark.skipif(shutil.which("c++") is None, reason="there is no C++ compiler")
ROOT, RING = Path(__file__).parents[1], tl.Localization(1.5, period=6)
STRICT = "c++ -Wall -Wextra -Werror"
# Of the random problems, many of which are degenerate on purpose.
LEAST_SHARES = {"sinkhorn": 0.97, "riccati": 0.95, "kalman": 0.95, "netf": 0.65}
# Each way to a kernel: its name, the filter, and how many problems `ordinary` makes for it.
ROUTES = {
    "exact": ("exact", partial(tl.ETPF, localization=RING), 120),
    "sinkhorn": ("sinkhorn", partial(tl.ETPF, tl.Sinkhorn(10)), 20),
    "sharp sinkhorn": ("sinkhorn", partial(tl.ETPF, tl.Sinkhorn(100)), 20),
    "riccati": ("riccati", tl.SecondOrderETPF, 20),
    "local riccati": ("riccati", partial(tl.SecondOrderETPF, localization=RING), 120),
    "netf": ("netf", tl.NETF, 20),
    "esrf": ("kalman", tl.ESRF, 20),
    "letkf": ("kalman", partial(tl.ESRF, localization=RING), 120),
    "adaptive": ("kalman", partial(tl.ESRF, adaptive_inflation=True), 20),
    "enkf": ("kalman", tl.EnKF, 20),
    "lorenz": ("lorenz", None, 400),
}


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """A process that has built nothing yet, and its cache."""
    monkeypatch.setenv("TORCH_LETF_CACHE", str(tmp_path))
    monkeypatch.setattr(build, "_failures", [])
    build.kernel.cache_clear()
    yield tmp_path / f"user-{os.getuid()}"
    build.kernel.cache_clear()


@pytest.fixture
def launched():
    """The kernels that run, by name, with whether they solved each problem."""
    with kernel_problems.watch_kernels() as flags:
        yield flags


def exact_plan_is_right():
    z, observation = randn(8, 1), tl.Observation(0.3, 1.0)
    close(tl.ETPF(fused=True)(z, observation), tl.ETPF()(z, observation), 1e-12)


def narrower_widths():
    macros = build._compiler("c++")[1].decode() if shutil.which("c++") else ""
    return [flag for flag in ("-mno-avx512f", "-mno-avx") if f"__{flag[5:].upper()}__" in macros]


@pytest.mark.parametrize("flag", ["", *narrower_widths()])
def test_random_problems_at_each_vector_width(flag, fresh, monkeypatch):
    monkeypatch.setenv("CXX", f"{STRICT} {flag}")
    shares = kernel_problems.check(64 if flag else 128)
    assert shares.keys() == kernel_problems.FIELDS.keys()
    assert all(shares[name] >= least for name, least in LEAST_SHARES.items()), shares


def ordinary(route, dtype, fused, recorded=False):
    """Twenty well-behaved problems, by one of the `ROUTES`."""
    torch.manual_seed(0)
    z, observation = problem(20, members=20, components=6)
    z = z.to(dtype).requires_grad_(recorded)
    if route == "lorenz":
        return tl.models.Lorenz96(fused=fused)(z)
    return ROUTES[route][1](fused=fused)(z, observation, generator=seeded()).detach()


def every_route(test):
    """With autograd too, for the kernels that run under it."""
    recorded = [
        (route, True) for route in ROUTES if ROUTES[route][0] in ("sinkhorn", "riccati", "kalman")
    ]
    routes = [(route, False) for route in ROUTES] + recorded
    test = pytest.mark.parametrize(("route", "recorded"), routes)(test)
    return pytest.mark.parametrize("dtype", [torch.float32, torch.float64])(test)


@every_route
def test_a_kernel_solves_ordinary_problems_itself(route, recorded, dtype, launched):
    ordinary(route, dtype, True, recorded)
    name, _, count = ROUTES[route]
    assert len(launched[name]) == count
    # For a gradient's sake, Riccati's kernel hands over the problems on which it is slow.
    assert np.mean(launched[name]) >= (0.95 if name == "riccati" and recorded else 1)


@every_route
def test_a_kernels_result_is_the_one_that_is_used(route, recorded, dtype):
    def shift_every_other(name, result, _):
        if name == ROUTES[route][0]:
            for entries in np.split(result, 20)[::2]:
                entries += np.random.default_rng(0).normal(0, 0.01, entries.shape)

    expected = ordinary(route, dtype, True, recorded)
    with kernel_problems.watch_kernels(shift_every_other):
        changes = (ordinary(route, dtype, True, recorded) - expected).abs().amax((1, 2))
    assert changes[::2].min() > 1e-3
    assert changes[1::2].max() == 0


@pytest.mark.parametrize("route", ["sinkhorn", "riccati", "netf"])
def test_what_a_kernel_leaves_unsolved_is_done_by_the_tensor_code(route):
    def give_up_every_other(name, result, solved):
        if name == route:
            result[::2], solved[::2] = np.nan, False

    with kernel_problems.watch_kernels(give_up_every_other):
        found = ordinary(route, torch.float64, True)
    close(found[::2], ordinary(route, torch.float64, False)[::2], 1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="it preloads the sanitizer as Linux does")
def test_random_problems_under_the_sanitizers(tmp_path):
    library = subprocess.check_output(["c++", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(library).is_absolute():
        pytest.skip("the compiler has no address sanitizer")
    runtime = subprocess.check_output(["c++", "-print-file-name=libstdc++.so"], text=True).strip()
    settings = {
        "CXX": "c++ -O1 -fsanitize=address,undefined -fno-sanitize-recover=all",
        "LD_PRELOAD": f"{library} {runtime}",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TORCH_LETF_CACHE": str(tmp_path),
    }
    python(kernel_problems.__file__, 80, "float64", env=os.environ | settings)


@pytest.mark.parametrize(
    ("letf", "kernels"),
    [
        (tl.Hybrid(fused=True), "reach sinkhorn riccati kalman"),
        (tl.Hybrid(tl.ETPF(), tl.EnKF(fused=False), localization=RING, fused=True), "exact"),
        (tl.Hybrid(tl.NETF(fused=True)), "reach netf"),
        (tl.Tempered(tl.ESRF(adaptive_inflation=True), 2, fused=True), "kalman"),
        (tl.SecondOrderETPF(tl.Sinkhorn(max_iter=999), fused=True), "riccati"),
        (tl.Hybrid(), ""),
    ],
)
def test_a_wrapper_passes_the_option_on_unless_a_part_has_its_own(letf, kernels, launched):
    letf(*problem(2, components=6))
    assert set(launched) == set(kernels.split())


def test_the_inflation_is_capped_where_the_kernel_hands_a_stiff_problem_over(launched):
    z, observation = randn(10, 3), tl.Observation([0.0, 30.0], [1e-9, 1.0], operator=[0, 1])
    found = tl.ESRF(adaptive_inflation="capped", fused=True)(z, observation)
    assert launched == {"kalman": [False]}
    mean, covariance = z.mean(0), 2 * z.T.cov()
    innovation = torch.linalg.solve(
        covariance[:2, :2] + observation.variance.diag(), observation.value - mean[:2]
    )
    close(found.mean(0), mean + covariance[:, :2] @ innovation, 1e-6)


@pytest.mark.parametrize("name", ["etpf", "etpf-sinkhorn", "second-order", "netf", "hybrid"])
def test_gradients_are_those_of_the_tensor_code(name, launched):
    (z, observation), found = problem(3, components=6), []
    inputs = z.requires_grad_(), observation.value.requires_grad_()
    for fused in (True, False):
        loss = TIGHT[name](localization=RING, fused=fused)(z, observation).sin().sum()
        found.append(torch.cat([x.flatten() for x in torch.autograd.grad(loss, inputs)]))
    close(*found, 1e-6)
    assert ("sinkhorn" in launched) == (name not in ("etpf", "netf"))


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
def test_a_model_leaves_every_derivative_and_trace_to_the_tensor_code():
    z, (fused, plain) = randn(5, 3), (tl.models.Lorenz63(steps=2, fused=x) for x in (True, False))
    close(*[torch.autograd.functional.jacobian(model, z) for model in (fused, plain)])
    with torch.no_grad():
        close(*[torch.func.jvp(model, (z,), (z,))[1] for model in (fused, plain)])
        close(torch.jit.trace(fused, z)(2 * z), plain(2 * z))
        close(torch.vmap(fused)(z), plain(z))
    close(fused(torch.complex(z, z).conj().imag), plain(-z))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", ["sigma", "rho", "beta"])
@pytest.mark.parametrize("gradients", [True, False])
def test_a_model_maps_over_a_constant(name, gradients):
    def moved(constant):
        return tl.models.Lorenz63(steps=2, fused=True, **{name: constant})(z)

    z, constants = randn(5, 3), 10 + randn(4)
    with torch.set_grad_enabled(gradients):
        close(torch.vmap(moved)(constants), torch.stack([moved(x) for x in constants]))


@pytest.mark.parametrize("mode", ["compile", "export", "vmap"])
def test_a_fused_filter_compiles_exports_and_maps(mode, launched):
    class Layer(torch.nn.Module):
        def __init__(self, fused):
            super().__init__()
            self.letf = TIGHT["hybrid"](localization=RING, fused=fused)

        def forward(self, z, value):
            return self.letf(z, tl.Observation(value, 0.5, operator=[0, 3]))

    layer, given = Layer(True), (randn(3, 8, 6), randn(3, 2))
    with torch.set_grad_enabled(mode != "vmap"):
        if mode == "export":
            traced = torch.export.export(layer, (randn(3, 8, 6), randn(3, 2))).module()
        elif mode == "compile":
            traced = torch.compile(layer, fullgraph=True, backend="aot_eager")
        else:
            traced = torch.vmap(layer)
        close(traced(*given), Layer(False)(*given), 1e-8)
    assert set(launched) == {"sinkhorn", "riccati", "kalman"}


def test_a_result_does_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(launch, "_WORK_A_THREAD", 1)
    letf, model = tl.Hybrid(localization=RING, fused=True), tl.models.Lorenz96(fused=True)
    (z, observation), found = problem(7, components=6), []
    for threads in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(letf(model(z), observation, generator=seeded()))
    assert torch.equal(found[0], found[1])
    assert torch.equal(found[0], found[2])


@pytest.mark.parametrize("trouble", ["no compiler", "failed build", "no folder", "open folder"])
def test_without_kernels_there_is_one_warning_and_the_tensor_result(trouble, fresh, monkeypatch):
    compilers = {"no compiler": "no-such-compiler", "failed build": "c++ -ffast-math"}
    monkeypatch.setenv("CXX", compilers.get(trouble, "c++"))
    if trouble == "no folder":  # Unlike a read-only folder, this stops the superuser too.
        fresh.touch()
    if trouble == "open folder":
        fresh.mkdir()
        fresh.chmod(0o777)
    z, observation = problem(2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = tl.Hybrid(fused=True)(tl.models.Lorenz63(fused=True)(z), observation)
    assert ["could not be built" in str(warning.message) for warning in caught] == [True]
    assert torch.equal(found, tl.Hybrid()(tl.models.Lorenz63()(z), observation))


@pytest.mark.filterwarnings("error")
def test_a_damaged_or_foreign_library_is_never_loaded(fresh):
    first = build._library("exact", "double")
    assert fresh.stat().st_mode & 0o777 == 0o700
    whole = first.read_bytes()
    first.write_bytes(whole[: len(whole) // 2])
    (fresh / "tmpkilled").mkdir()
    (fresh / "tmpkilled" / "kernel.so").write_bytes(whole[:100])
    exact_plan_is_right()
    assert build._library("exact", "double").read_bytes() == whole


def test_another_processor_gets_a_library_of_its_own(fresh, monkeypatch):
    ours, (command, macros) = build._library("exact", "double"), build._compiler("c++")
    monkeypatch.setattr(build, "_compiler", lambda _: (command, macros + b"#define __AMX__ 1"))
    assert build._library("exact", "double") != ours


def test_ranks_that_build_at_the_same_moment_all_succeed(fresh):
    with ThreadPoolExecutor(4) as pool:
        paths = set(pool.map(build._library, ["exact"] * 4, ["double"] * 4))
    assert paths == set(fresh.iterdir())
    exact_plan_is_right()


def test_a_wheel_has_the_sources(tmp_path):
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "torch_letf", tmp_path / "torch_letf")
    python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", ".", cwd=tmp_path)
    packed = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    sources = [path for path in build.SOURCES.iterdir() if path.suffix in (".cpp", ".h")]
    assert {f"torch_letf/kernels/{path.name}" for path in sources} <= set(packed)
