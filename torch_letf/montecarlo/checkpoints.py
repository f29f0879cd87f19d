"""A folder of finished blocks that survives being killed at any moment."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.files import verified, write_atomically

FORMAT = 1

Results = dict[str, Tensor]


class Checkpoint:
    """``settings.json``, which says whose folder this is, and one ``block-N.pt`` for each block."""

    def __init__(self, folder: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        self._folder = Path(folder)
        claim(self._folder, settings, "block-*.pt")

    def load(self, index: int) -> Results | None:
        """A finished block, or None."""
        path = self._path(index)
        if not path.exists():
            return None
        stored = verified(path)
        if not isinstance(stored, dict) or not stored.keys() >= {"format", "results"}:
            raise ValueError(
                f"checkpoint file {path} is damaged or is not a block; delete it to run it again"
            )
        _check_format(stored["format"], path)
        return stored["results"]

    def save(self, index: int, results: Results) -> None:
        stored = {"format": FORMAT, "results": results}
        write_atomically(self._path(index), lambda path: torch.save(stored, path))

    def _path(self, index: int) -> Path:
        return self._folder / f"block-{index:06d}.pt"


def claim(folder: Path, settings: Mapping[str, Any], *products: str) -> None:
    """Mark a folder with ``settings``, unless it has others or unmarked files like ``products``."""
    try:
        settings = json.loads(json.dumps(settings, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"settings cannot be written as JSON ({error}); use plain values"
        ) from error
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; choose a folder for the checkpoint")
    folder.mkdir(parents=True, exist_ok=True)
    # In this order, because another rank writes the settings before any of its products.
    stray = next((found for pattern in products for found in folder.glob(pattern)), None)
    path = folder / "settings.json"
    if path.exists():
        _check_settings(path, settings)
    elif stray is not None:
        raise ValueError(
            f"{folder} holds {stray.name} but no settings.json that says where it came from; "
            "choose another folder, or empty this one"
        )
    else:
        text = json.dumps({"format": FORMAT, "settings": settings}, indent=2) + "\n"
        write_atomically(path, lambda temporary: temporary.write_text(text))


def _check_settings(path: Path, settings: Mapping[str, Any]) -> None:
    try:
        stored = json.loads(path.read_text())
        version, before = stored["format"], dict(stored["settings"])
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{path} is not a checkpoint's settings; choose another folder") from error
    _check_format(version, path)
    changes = [
        f"{name} was {before.get(name)!r}, now {settings.get(name)!r}"
        for name in {**before, **settings}
        if before.get(name) != settings.get(name)
    ]
    if changes:
        raise ValueError(
            f"the checkpoint in {path.parent} is from other settings ({'; '.join(changes)}); "
            "choose another folder, or delete this one to start again"
        )


def _check_format(version: object, path: Path) -> None:
    if version != FORMAT:
        raise ValueError(
            f"{path} has format {version!r} and this release reads {FORMAT}; upgrade torch-letf"
        )
