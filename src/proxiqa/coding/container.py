"""The ``.pxq`` container. docs/formats.md specifies it byte by byte."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

from proxiqa.errors import ProxiqaError
from proxiqa.io.limits import MAX_PIXELS, check_size

MAGIC = b"PXQ"
VERSION = 1
FINGERPRINT_BYTES = 6
QUALITY_STEPS = 100  # to one unit of quality

_HAS_ALPHA = 1
_HEADER = struct.Struct(f">3sBB3s3sH{FINGERPRINT_BYTES}sI")
_WORD = struct.Struct(">I")
_MAX_BYTES = 8 * MAX_PIXELS


@dataclass(frozen=True)
class Header:
    width: int
    height: int
    quality: float
    fingerprint: str

    def pack(self, flags: int = 0, symbol_checksum: int = 0) -> bytes:
        sides = (side.to_bytes(3) for side in (self.width, self.height))
        quality = round(self.quality * QUALITY_STEPS)
        return _HEADER.pack(MAGIC, VERSION, flags, *sides, quality, bytes.fromhex(self.fingerprint), symbol_checksum)


@dataclass(frozen=True)
class Container:
    header: Header
    symbol_checksum: int
    colour: bytes
    alpha: bytes | None = None

    def pack(self) -> bytes:
        body = self.header.pack(0 if self.alpha is None else _HAS_ALPHA, self.symbol_checksum)
        if self.alpha is not None:
            body += _WORD.pack(len(self.alpha)) + self.alpha
        body += self.colour
        return body + _WORD.pack(zlib.crc32(body))


def _check_magic(data: bytes) -> None:
    if not data:
        raise ProxiqaError("the file is empty")
    if not data.startswith(MAGIC):
        raise ProxiqaError("this is not a .pxq file")


def read_file(path: Path) -> bytes:
    """The bytes of a ``.pxq`` file. A foreign or oversized file is refused before it is read."""
    with path.open("rb") as file:
        start = file.read(len(MAGIC))
        _check_magic(start)
        if path.stat().st_size > _MAX_BYTES:
            raise ProxiqaError(f"the file is over the limit of {_MAX_BYTES // 10**6} MB")
        return start + file.read()


def parse(data: bytes) -> Container:
    _check_magic(data)
    if len(data) < _HEADER.size + _WORD.size:
        raise ProxiqaError("the file is truncated")
    _, version, flags, width, height, quality, fingerprint, symbol_checksum = _HEADER.unpack_from(data)
    if version != VERSION:
        raise ProxiqaError(
            f"the file has format version {version}, not {VERSION}: it is damaged or needs a newer proxiqa"
        )
    body = data[: -_WORD.size]
    if _WORD.pack(zlib.crc32(body)) != data[-_WORD.size :]:
        raise ProxiqaError("the file is damaged or truncated: its checksum does not match")
    header = Header(int.from_bytes(width), int.from_bytes(height), quality / QUALITY_STEPS, fingerprint.hex())
    check_size(header.width, header.height)
    if flags & ~_HAS_ALPHA or header.quality > 100:
        raise ProxiqaError("the file is damaged: its header holds impossible values")
    colour, alpha = body[_HEADER.size :], None
    if flags & _HAS_ALPHA:
        end = _WORD.size + int.from_bytes(colour[: _WORD.size])
        colour, alpha = colour[end:], colour[_WORD.size : end]
    if not colour or len(colour) % _WORD.size:
        raise ProxiqaError("the file is damaged: its streams do not have the stated lengths")
    return Container(header, symbol_checksum, colour, alpha)
