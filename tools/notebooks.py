"""Write the notebooks in examples/ from their Markdown sources, whose code the tests run."""

import json
import os
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {
    ROOT / "examples/twin_experiment.ipynb": ROOT / "docs/index.md",
    ROOT / "examples/training_through_a_filter.ipynb": ROOT
    / "examples/training_through_a_filter.md",
}

CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"^!\[.*\n", re.MULTILINE)
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)]+")


def render_notebook(notebook: Path, source: Path) -> str:
    """The notebook's JSON. Pictures are left out, because its cells draw them."""

    def relink(link: re.Match[str]) -> str:
        return Path(os.path.relpath(source.parent / link[0], notebook.parent)).as_posix()

    cells = []
    for index, text in enumerate(CODE.split(source.read_text(encoding="utf-8"))):
        if index % 2:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            cell, text = {"cell_type": "markdown"}, RELATIVE_LINK.sub(relink, PICTURE.sub("", text))
        if lines := text.strip().splitlines(keepends=True):
            cells.append(cell | {"id": f"cell-{index}", "metadata": {}, "source": lines})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    content = {"cells": cells, "metadata": {"kernelspec": kernel}}
    content |= {"nbformat": 4, "nbformat_minor": 5}
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for notebook, source in SOURCES.items():
        notebook.write_text(render_notebook(notebook, source), encoding="utf-8")
