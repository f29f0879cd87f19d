"""The code in the README, the manual and the examples."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

import torch_letf as tl

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := CODE.findall(page.read_text(encoding="utf-8")))
}

# Each example's small size, and what its result must show even then.
EXAMPLES = {
    "deploy": ({"iterations": 2, "batch": 4}, lambda difference: difference < 1e-2),
    "field": ({"cycles": 2}, lambda errors: (errors[1] < errors[0]).all()),
    "filter_as_layer": ({"iterations": 3, "batch": 4}, lambda log: (log[0] != log[-1]).all()),
    "learn_constants": (
        {"iterations": 20, "records": 32},
        lambda errors: errors.abs().mean() < 0.24,
    ),
    "learn_correction": ({"training": 150, "testing": 30}, lambda closed: closed > 0),
    "learn_filter": ({"steps": 25, "cycles": 20}, lambda rmse: rmse[-1] < rmse[0]),
    "learn_proposal": (
        {"iterations": 15, "batch": 8, "cycles": 3},
        lambda errors: errors[1, 1] < 0.8 * errors[1, 0],
    ),
    "learn_noise": (
        {"size": 100, "cycles": 10, "records": 2, "iterations": 5},
        lambda x: abs(x[1, 2] - x[0, 2]) < abs(x[2, 2] - x[0, 2]) / 2,
    ),
    "month_by_month": (
        {"first": 2005},
        lambda s: (
            ((s["CRPS"] / s["exact CRPS"] - 1).abs() < 0.05).all()
            and ((s["coverage"] - s["exact coverage"]).abs() < 0.06).all()
        ),
    ),
    "one_analysis": (
        {},
        lambda kept: kept["ETPF(Sinkhorn(40))"] < kept["ETPF()"] < 0.99 < kept["SecondOrderETPF()"],
    ),
    "own_model_sweep": ({"repeats": 8, "cycles": 30}, lambda rmse: rmse.mean() < 0.6),
    "real_record": (
        {"last": "1959", "members": 300},
        lambda found: found[0]["smoothed"] < 0.7 * found[0]["filtered"] and found[1] < 0.3,
    ),
    "calibration": ({}, lambda s: s[1, 0] < 0.8 * s[0, 0] and s[0, 1] < 0.5 < 0.75 < s[1, 1]),
    "epidemic": ({}, lambda band: band["counted"].between(band["low"], band["high"]).mean() > 0.7),
    "ocean": ({"side": 33, "members": 8, "cycles": 4, "spin_up": 20}, lambda x: x[1] < x[0]),
    "reanalysis": ({"cycles": 2, "members": 12}, lambda found: found[0] < 1e-9),
    "sea_surface": ({"scored": [3, 20, 35]}, lambda rmse: rmse[1] < 0.6 * rmse[0]),
    "surrogate": ({"cycles": 160}, lambda losses: losses[-5:].mean() < losses[:5].mean() - 0.3),
}

matplotlib.use("Agg")


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
    assert names["tl"] is tl


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_an_example_works_at_a_small_size_and_draws_its_figure(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    size, holds = EXAMPLES[name]
    assert holds(runpy.run_path(ROOT / "examples" / f"{name}.py")["main"](**size))
    assert (tmp_path / f"{name}.png").exists()


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: torch_letf\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    modules = {"models", "metrics", "networks"}
    inner = [f"{part}.{name}" for part in modules for name in getattr(tl, part).__all__]
    assert set(listed) == {*tl.__all__, *inner} - modules
