"""A folder of finished blocks that survives being killed at any moment."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.files import check_format, check_writable, verified, write_atomically

FORMAT = 1

Results = dict[str, Tensor]
Settings = Mapping[str, Any]


class Checkpoint:
    """``settings.json``, which says whose folder this is, and one ``block-N.pt`` for each block.

    Args:
        own: The repeats, block, seed and kind of device.
    """

    def __init__(
        self, folder: str | os.PathLike[str], own: Settings, experiment: Settings | None
    ) -> None:
        self._folder, self._settings = Path(folder), _plain({**own, "experiment": experiment})
        self.signed = self._claim().get("signed", False)  # Before release 0.4, no block was.

    def load(self, index: int, size: int) -> Results | None:
        """A finished block of so many repeats. Else None, once it is clear that it can be saved."""
        path = self._path(index)
        if path.exists():
            results = self._read(path, index)
            # A last block that was short draws other numbers than the full one.
            if all(len(x) == size for x in results.values()):
                return results
        check_writable(path)
        return None

    def save(self, index: int, results: Results) -> None:
        self._claim()  # Another job may have made the folder anew.
        stored = {"format": FORMAT, "owner": self._owner(index), "results": results}
        write_atomically(self._path(index), lambda path: torch.save(stored, path))

    def _read(self, path: Path, index: int) -> Results:
        stored, remedy = verified(path), "delete it to run it again"
        if not isinstance(stored, dict) or not stored.keys() >= {"format", "results"}:
            raise ValueError(f"checkpoint file {path} is damaged or is not a block; {remedy}")
        check_format(stored["format"], FORMAT, path)
        owner = stored.get("owner", {} if self.signed else self._owner(index))
        if changes := _changes(owner, self._owner(index)):
            raise ValueError(f"checkpoint file {path} is from other settings ({changes}); {remedy}")
        return stored["results"]

    def _owner(self, index: int) -> dict[str, Any]:
        return self._settings | {"repeats": None, "index": index}

    def _claim(self) -> dict[str, Any]:
        return claim(self._folder, self._settings, "block-*.pt")

    def _path(self, index: int) -> Path:
        return self._folder / f"block-{index:06d}.pt"


def claim(folder: Path, settings: Settings, *products: str) -> dict[str, Any]:
    """Mark a folder with ``settings``, unless it has others or unmarked files like ``products``.

    The mark, which it returns, is never changed. So it has the repeats that were first asked for.
    """
    settings, path = _plain(settings), folder / "settings.json"
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; choose a folder for the checkpoint")
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        stray = next((found for pattern in products for found in folder.glob(pattern)), None)
        if stray is None:
            text = json.dumps({"format": FORMAT, "signed": True, "settings": settings}, indent=2)
            write_atomically(path, lambda new: new.write_text(text + "\n"), replace=False)
        elif not path.exists():  # Another rank writes the settings before any of its products.
            raise ValueError(
                f"{folder} holds {stray.name} but no settings.json that says where it came from; "
                "choose another folder, or empty this one"
            )
    return read_mark(folder, settings)


def read_mark(folder: Path, settings: Settings) -> dict[str, Any]:
    """The folder's ``settings.json``, which must have these settings or fewer repeats."""
    path = folder / "settings.json"
    try:
        stored = json.loads(path.read_text())
        version, before = stored["format"], dict(stored["settings"])
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{path} is not a checkpoint's settings; choose another folder") from error
    check_format(version, FORMAT, path)
    then, now = before.get("repeats"), settings.get("repeats")
    if not (isinstance(then, int) and isinstance(now, int) and now < then):
        before["repeats"] = now
    if changes := _changes(before, _plain(settings)):
        raise ValueError(
            f"the checkpoint in {folder} is from other settings ({changes}); "
            "choose another folder, or delete this one to start again"
        )
    return stored


def _plain(settings: Settings) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(settings, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"settings cannot be written as JSON ({error}); use plain values"
        ) from error


def _changes(before: Settings, now: Settings) -> str:
    names = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    return "; ".join(f"{name} was {before.get(name)!r}, now {now.get(name)!r}" for name in names)
