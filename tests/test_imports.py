"""Imports run one way. The source is read, so those in functions and for types count too."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_letf"

# A layer is a folder or a file, and may import those before it. Not all of them need exist.
ORDER = [
    "core",
    "solvers",
    "functional",
    "observation",
    "localization",
    "kernels",
    "step",
    "filters",
    "simulators",
    "cycling",
    "state",
    "networks",
    "montecarlo",
    "models",
    "metrics",
    "compat",
    "__init__",
    "studies",
    "__main__",
]


def imported_layers(source, folders=()):
    """The line and layer of each import from the package, by a file within ``folders`` of it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            paths = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = [PACKAGE.name, *folders][: len(folders) + 2 - node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            paths = [[*above, *module, alias.name] for alias in node.names]
        else:
            continue
        for package, *rest in paths:
            if package == PACKAGE.name:
                yield node.lineno, rest[0] if rest and rest[0] in ORDER else "__init__"


def test_no_layer_imports_one_above_it():
    files, upward = sorted(PACKAGE.rglob("*.py")), []
    assert files
    for file in files:
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        assert parts[0] in ORDER, f"give {parts[0]} a place in ORDER"
        upward += [
            f"{file.relative_to(PACKAGE)}:{line} imports {layer}"
            for line, layer in imported_layers(file.read_text("utf-8"), parts[:-1])
            if ORDER.index(layer) > ORDER.index(parts[0])
        ]
    assert not upward, "\n".join(upward)


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import numpy, torch_letf.cycling.run as run", "cycling"),
        ("def late():\n    from torch_letf.filters.base import EnsembleFilter", "filters"),
        ("from torch_letf import metrics", "metrics"),
        ("from torch_letf import ESRF", "__init__"),
        ("import torch_letf as tl", "__init__"),
        ("from . import gate", "step"),
        ("from ..state import layout", "state"),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    assert [found for _, found in imported_layers(source, ["step"])] == [layer]
