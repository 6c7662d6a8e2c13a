"""The files in a tar, which may be compressed, or in a Debian package."""

import tarfile
from collections.abc import Callable, Iterator
from lzma import LZMAError
from pathlib import Path
from typing import BinaryIO

from proxiqa.errors import ProxiqaError, first_line

_AR_MAGIC, _AR_HEADER, _AR_SIZE = 8, 60, slice(48, 58)


def members(path: Path, wanted: Callable[[tarfile.TarInfo], bool]) -> Iterator[tuple[str, bytes]]:
    """The path and the bytes of each regular file that is ``wanted``, in the archive's order."""
    with path.open("rb") as file:
        try:
            if path.suffix == ".deb":
                _seek_data(file)
            with tarfile.open(fileobj=file, mode="r:*") as archive:
                for member in archive:
                    if member.isfile() and wanted(member):
                        yield member.name, archive.extractfile(member).read()  # type: ignore[union-attr]
        except (tarfile.TarError, EOFError, LZMAError, ValueError) as error:
            raise ProxiqaError(f"{path} is damaged ({first_line(error)}); delete it and try again") from error


def _seek_data(package: BinaryIO) -> None:
    """A package is an ``ar`` archive, whose last member is the tar of its files."""
    package.seek(_AR_MAGIC)
    while not (header := package.read(_AR_HEADER)).startswith(b"data.tar"):
        size = int(header[_AR_SIZE])
        package.seek(size + size % 2, 1)
