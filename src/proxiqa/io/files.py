"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

#: A spreadsheet runs a cell that starts with one of these as a formula, so CSV files guard it with an apostrophe.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_file(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Open a hidden sibling of ``path``, which takes its place only if the block succeeds.

    Unless ``durable``, a power cut may still damage the file; that saves a wait for the disk.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Clear away what a killed process was writing."""
    for partial in folder.glob(".*.partial"):
        partial.unlink(missing_ok=True)


def duplicate(source: Path, target: Path) -> None:
    with atomic_file(target, durable=False) as file, source.open("rb") as original:
        shutil.copyfileobj(original, file)


def write_bytes(path: Path, data: bytes, *, durable: bool = True) -> None:
    with atomic_file(path, durable=durable) as file:
        file.write(data)


def write_text(path: Path, text: str) -> None:
    # A file name that is not valid UTF-8 reaches us as surrogates; it should not cost the whole report.
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def walk(root: Path, suffixes: frozenset[str]) -> Iterator[str]:
    """Relative POSIX paths of the files below ``root`` with one of ``suffixes`` in any case, in a fixed order.

    Hidden entries (such as macOS's ``._photo.jpg``) are passed over. Links are followed, each folder once.
    """
    seen = set()
    endings = tuple(suffixes)
    for folder, folders, names in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        relative = Path(folder).relative_to(root).as_posix()
        prefix = "" if relative == "." else relative + "/"
        names.sort()
        yield from (prefix + name for name in names if name.lower().endswith(endings) and not name.startswith("."))
