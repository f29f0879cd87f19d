"""What the code assumes of torch, of devices and of the machine."""

import re
import subprocess
import sys
import threading
from operator import attrgetter
from pathlib import Path

import pytest
import torch
from support import close, every_filter, problem, randn, seeded
from torch.distributions import Distribution, Normal
from torch.utils._python_dispatch import TorchDispatchMode

import torch_letf as tl
from torch_letf.core import linalg, memory, precision


class Rounding(TorchDispatchMode):
    """Rounds the factors of every float32 product to ten bits, as TF32 does."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.split(".")[0].strip("_") in ("mm", "bmm", "addmm", "baddbmm", "mv"):
            *rest, left, right = args
            if left.dtype == torch.float32:
                args = *rest, *((x.view(torch.int32) & -8192).view(x.dtype) for x in (left, right))
        return function(*args, **(kwargs or {}))


def both_passes(letf, ensemble, observation, backward=torch.enable_grad):
    ensemble = ensemble.float().requires_grad_()
    found = letf.analyse(ensemble, observation, generator=seeded())
    total = found.ensemble.sin().sum() + found.log_likelihood.sum()
    with backward():
        return found.ensemble, torch.autograd.grad(total, ensemble)[0]


@every_filter
def test_neither_tf32_nor_autocast_reaches_either_pass(make):
    given = make(rejuvenation=0.1), *problem(2)
    expected = both_passes(*given)
    close(both_passes(*given, lambda: torch.autocast("cpu"))[1], expected[1], 1e-6)
    torch.set_float32_matmul_precision("high")
    try:
        with Rounding():
            found = both_passes(*given)
            assert (given[1].float() @ given[1].float().mT - given[1] @ given[1].mT).norm() > 1e-3
    finally:
        torch.set_float32_matmul_precision("highest")
    close(found[0], expected[0], 3e-5)
    close(found[1], expected[1], 3e-4)


@pytest.mark.parametrize(
    ("backend", "setting", "widened"),
    [("cuda.matmul", "tf32", False), ("mkldnn.matmul", "bf16", True), ("", "bf16", True)],
)
def test_only_the_cpus_own_setting_widens_its_products(backend, setting, widened):
    owner = attrgetter(f"backends.{backend}".rstrip("."))(torch)
    matmuls = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]
    before = [x.fp32_precision for x in matmuls]
    try:
        for matmul in matmuls:  # They then follow the general one.
            matmul.fp32_precision = "none"
        owner.fp32_precision = setting
        assert precision.needs_widening(torch.ones(1)) == widened
        assert backend != "cuda.matmul" or precision._products_are_rounded("cuda")
    finally:
        owner.fp32_precision = "none"
        for matmul, old in zip(matmuls, before, strict=True):
            matmul.fp32_precision = old


def test_all_that_takes_a_device_passes_on_the_simulated_one():
    takes_one = re.compile(r"def test_\w+\([^)]*device\b")
    files = [x for x in Path(__file__).parent.glob("test_*.py") if takes_one.search(x.read_text())]
    command = [sys.executable, "-m", "pytest", "-q", "--device", "second", *sorted(files)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


class Deterministic(TorchDispatchMode):
    """Refuses what torch's docs say that it refuses on CUDA under deterministic algorithms."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function.__name__ not in ("median.dim", "nanmedian.dim")
        if function.__name__ == "cumsum.default":
            assert not args[0].is_floating_point(), function
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("letf", [tl.SIR(), tl.ETPF(), tl.ESRF()])
def test_deterministic_algorithms_change_nothing(letf):
    given = letf, randn(3, 21, 1), tl.Observation(0.3, 0.2)
    expected = both_passes(*given)
    torch.use_deterministic_algorithms(True)
    try:
        with Deterministic():
            found = both_passes(*given)
    finally:
        torch.use_deterministic_algorithms(False)
    close(torch.stack(found), torch.stack(expected), 1e-5)


def test_eigh_gets_few_enough_matrices_at_once(monkeypatch):
    sizes, original = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(len(x)) or original(x))
    ensemble = randn(40_000, 3, 2)
    found = tl.ESRF()(ensemble, tl.Observation([0, 0], 1e-4))
    assert 0 < max(sizes) < 32_000
    close(found[-1], tl.ESRF()(ensemble[-1], tl.Observation([0, 0], 1e-4)))


def test_the_basis_that_accelerators_use_is_that_of_qr_at_any_rank():
    columns = randn(3, 9, 4)
    columns[1, :, 2], columns[2, :, 3] = 0, columns[2, :, 0]
    (found,) = linalg._cholesky_basis(columns)
    close(found[0], linalg.householder_basis(columns)[0][0])
    close(found.mT @ found - torch.eye(4), 0)
    close(found @ found.mT @ columns, columns)


def test_geomloss_gives_an_entry_the_same_plan_in_any_batch():
    ensemble, weights = randn(2, 9, 2), torch.rand(2, 9).double()
    ensemble[1] = ensemble[1, :1]
    solver = tl.GeomLoss(torch.tensor([50.0, 3000.0]), tol=1e-3)
    close(solver(ensemble, weights)[0], tl.GeomLoss(50, tol=1e-3)(ensemble[0], weights[0]), 1e-12)


def test_another_thread_keeps_its_validation(monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", True)  # The compiler switches it off.
    refused = []

    def invalid():
        with pytest.raises(ValueError, match="scale"):
            Normal(0.0, -1.0)
        refused.append(True)

    def likelihood(predicted):
        thread = threading.Thread(target=invalid)
        thread.start()
        thread.join()
        return Normal(predicted, 1.0)

    tl.NETF()(randn(5, 1), tl.Observation(0.0, likelihood=likelihood))
    invalid()
    assert refused == [True, True]


def test_the_memory_limits_of_a_container_and_of_the_groups_above_it_are_found(tmp_path):
    for name, text in {
        "proc/self/cgroup": "0::/job/step\n4:cpu,memory:/old\n3:cpu:/other\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "2000\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "3000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.cgroup_limits(tmp_path) == [2000, 3000]
