"""Files that survive a process being killed at any moment."""

import io
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

_PAGE = 4096  # Bytes.


def write_atomically(path: Path, write: Callable[[Path], object], replace: bool = True) -> None:
    """Let ``write`` fill a temporary file, and give it its name once it is on the disk.

    Unless ``replace``, a file that has that name by then stays.
    """
    with _temporary_for(path) as temporary:
        write(temporary)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if not replace:
            with suppress(OSError):  # It exists, or the file system has no hard links.
                path.hardlink_to(temporary)
        if replace or not path.exists():
            temporary.replace(path)


def check_writable(path: Path) -> None:
    with _temporary_for(path) as temporary:
        temporary.write_bytes(bytes(_PAGE))


@contextmanager
def _temporary_for(path: Path) -> Iterator[Path]:
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        try:
            yield temporary
        except RuntimeError:  # torch.save hides the cause, which writing on brings out.
            with temporary.open("ab") as file:
                file.write(bytes(_PAGE))
            raise
    except OSError as error:
        cause = f"{path} cannot be written ({error.strerror or error})"
        raise OSError(error.errno, f"{cause}; make room, or choose another folder") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def verified(path: Path) -> Any:
    """What ``torch.save`` wrote there as plain values. None if it is damaged, or anything else."""
    # torch.load verifies no checksum, and heeds entries of the directory that no checksum covers.
    # So it gets a new archive of the verified records.
    sound = io.BytesIO()
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive, zipfile.ZipFile(sound, "w") as copy:
                for record in archive.infolist():
                    copy.writestr(record.filename, archive.read(record))
            sound.seek(0)
            return torch.load(sound, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception:  # Damage can raise nearly any kind.
            return None


def check_format(found: object, known: int, file: object) -> None:
    if found != known:
        raise ValueError(
            f"{file} has format {found!r} and this release reads {known}; upgrade torch-letf"
        )
