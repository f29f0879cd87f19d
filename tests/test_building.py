"""What a compiler's flags, or its absence, can do to the kernels."""

import shutil
import warnings

import pytest
import torch
from support import close, randn

import torch_letf as tl
from torch_letf.kernels import build

pytestmark = pytest.mark.skipif(shutil.which("c++") is None, reason="there is no C++ compiler")


@pytest.fixture(autouse=True)
def _empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_LETF_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", "c++ -O0")
    monkeypatch.setattr(build, "_failures", [])
    build.kernel.cache_clear()
    yield
    build.kernel.cache_clear()


def heard_while_the_plan_is_right():
    build.kernel.cache_clear()
    z, observation = randn(8, 1), tl.Observation(0.3, 1.0)
    with warnings.catch_warnings(record=True, action="always") as heard:
        close(tl.ETPF(fused=True)(z, observation), tl.ETPF()(z, observation), 1e-12)
    return " ".join(str(warning.message) for warning in heard)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("-fvisibility=hidden", "run"),
        ("-DCLEAR=__builtin_trap()", "status -"),
        ("-DCLEAR=0", "its results are wrong"),
    ],
)
def test_a_library_that_is_wrong_or_crashes_is_not_used(flag, cause, tmp_path, monkeypatch):
    header = tmp_path / "spoiling.h"
    header.write_text("#include <string.h>\n#ifdef CLEAR\n#define memset(...) CLEAR\n#endif\n")
    monkeypatch.setenv("CXX", f"c++ -O0 -include {header} {flag}")
    heard = heard_while_the_plan_is_right()
    assert "trial of exact.cpp failed" in heard
    assert cause in heard
    assert not list(tmp_path.glob("*/*"))


def test_a_trial_is_run_once_and_a_full_cache_needs_no_compiler(monkeypatch):
    assert not heard_while_the_plan_is_right()
    with monkeypatch.context() as patch:
        patch.setattr(build, "_check", None)
        assert not heard_while_the_plan_is_right()
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert not heard_while_the_plan_is_right()
    with pytest.warns(UserWarning, match="no-such-compiler"):
        assert build.kernel("exact", torch.float32, 0) is None
