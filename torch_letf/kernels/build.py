"""Compiling a kernel for the machine at hand, and keeping it.

A library's file is named after all that went into it and after its own bytes, and appears by an
atomic rename. So no lock is needed, and one that is damaged or for another processor is not loaded.
It gets that name only after it has passed its trial, which is thus run once.
"""

import ctypes
import hashlib
import os
import shlex
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torch_letf.core.warnings import warn

SOURCES = Path(__file__).parent
_TRIAL = Path(__file__).with_name("trial.py")
_FLAGS = "-std=c++17", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-fno-exceptions", "-fPIC"
_TYPES = {torch.float32: "float", torch.float64: "double"}
_PATIENCE = 300  # Seconds for one call of the compiler.
_ERRORS = OSError, RuntimeError, ValueError, subprocess.SubprocessError

_failures: list[Exception] = []


@cache
def kernel(name: str, dtype: torch.dtype, size: int) -> Any:
    """The function ``run`` of ``NAME.cpp``. None, with one warning, if it cannot be built."""
    if _failures:
        return None
    try:
        run = ctypes.CDLL(str(_library(name, _TYPES[dtype], size))).run
    except _ERRORS as error:
        _failures.append(error)
        warn(
            f"the fused kernels could not be built, so tensor operations run in their place "
            f"({error!s:.300}); name a C++17 compiler in CXX and a writable folder in "
            "TORCH_LETF_CACHE, or pass fused=False"
        )
        return None
    run.argtypes, run.restype = (ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64), ctypes.c_bool
    return run


def _library(name: str, number: str, size: int = 0) -> Path:
    source, sizes = SOURCES / f"{name}.cpp", [f"-DNUMBER={number}", f"-DMEMBERS={size}"]
    texts = [path.read_bytes() for path in (source, _TRIAL, *sorted(SOURCES.glob("*.h")))]
    folder, kind = _folder(), f"{name}-{_digest(repr(sizes).encode(), *texts)}"
    try:
        command, target = _compiler(os.environ.get("CXX") or "c++")
    except _ERRORS:  # Only a compiler says what suits this processor, so without one each is tried.
        for path in _intact(folder, kind):
            with suppress(RuntimeError):
                _check(path, name, number, size)
                return path
        raise
    preloaded = os.environ.get("LD_PRELOAD")  # A sanitized library loads only with its runtime.
    stem = f"{kind}-{_digest(repr((command, preloaded)).encode(), target)}"
    for path in _intact(folder, stem):
        return path
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch) / "kernel.so"
        _call([*command, *sizes, "-shared", str(source), "-o", str(built)], command[0])
        _check(built, name, number, size)
        return built.replace(folder / _file_name(stem, built))


def _file_name(stem: str, library: Path) -> str:
    return f"{stem}-{_digest(stem.encode(), library.read_bytes())}.so"


def _intact(folder: Path, prefix: str) -> list[Path]:
    found = sorted(folder.glob(f"{prefix}-*.so"))
    return [path for path in found if path.name == _file_name(path.stem.rpartition("-")[0], path)]


def _check(library: Path, name: str, number: str, size: int) -> None:
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-S", "-P", str(_TRIAL), str(library), name, number, str(size)]
    _call(command, f"with these flags in CXX, the trial of {name}.cpp", env=os.environ | settings)


@cache
def _compiler(given: str) -> tuple[list[str], bytes]:
    """The command, and the macros by which it names its version and this processor's features."""
    words, macros = shlex.split(given), ["-dM", "-E", "-x", "c++", os.devnull]
    split = next((k for k, word in enumerate(words) if word.startswith("-")), len(words))
    # The user's own flags come last, and so prevail.
    plain, native = ([*words[:split], *_FLAGS, *x, *words[split:]] for x in ([], ["-march=native"]))
    try:
        return native, _call([*native, *macros], native[0])
    except RuntimeError:  # Not every architecture's compiler knows that flag.
        return plain, _call([*plain, *macros], plain[0])


def _call(command: list[str], what: str, env: dict[str, str] | None = None) -> bytes:
    done = subprocess.run(command, input=b"", capture_output=True, timeout=_PATIENCE, env=env)
    if done.returncode:
        lines = done.stderr.decode(errors="replace").splitlines()
        cause = next(
            (line for line in lines if "error:" in line.lower()), f"status {done.returncode}"
        )
        raise RuntimeError(f"{what} failed: {cause}")
    return done.stdout


def _folder() -> Path:
    """The user's own part of the cache. What it holds is run, so nobody else may write to it."""
    if not hasattr(os, "getuid"):
        raise OSError("they need Linux or macOS")
    root = os.environ.get("TORCH_LETF_CACHE") or Path(
        os.environ.get("XDG_CACHE_HOME") or "~/.cache", "torch_letf"
    )
    folder = Path(root).expanduser().absolute() / f"user-{os.getuid()}"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o022:
        raise OSError(f"{folder} is not a folder that you alone can write to")
    return folder


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:20]
