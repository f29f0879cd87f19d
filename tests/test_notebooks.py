"""The notebooks in examples/. The twin experiment's code runs as a page of the manual."""

import json
import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
TOOL = runpy.run_path(ROOT / "tools/notebooks.py")

matplotlib.use("Agg")


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_up_to_date(notebook):
    expected = TOOL["render_notebook"](notebook, TOOL["SOURCES"][notebook])
    assert notebook.read_text(encoding="utf-8") == expected, "run `make notebooks`"


def test_the_training_notebook_learns_its_constant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook, names = ROOT / "examples/training_through_a_filter.ipynb", {}
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["rhos"][-1] == pytest.approx(28, abs=1)
