"""The ``.pxq`` container. docs/formats.md specifies it byte by byte."""

import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from proxiqa.errors import ProxiqaError
from proxiqa.io.limits import MAX_METADATA, MAX_PIXELS, check_size
from proxiqa.io.metadata import Metadata

MAGIC = b"PXQ"
FINGERPRINT_BYTES = 6
QUALITY_STEPS = 100  # to one unit of quality

_CHUNK_FLAGS = {"alpha": 1, "profile": 2, "exif": 4, "xmp": 8}  # in the file's order
_NEUTRAL, _GREY, _STORED, _STORED_ALPHA = 16, 32, 64, 128
_KNOWN_FLAGS = {1: 0b1, 2: 0b111111, 3: 0b11111111}  # by version
_HEADER = struct.Struct(f">3sBB3s3sH{FINGERPRINT_BYTES}sI")
_WORD = struct.Struct(">I")
_MAX_BYTES = 8 * MAX_PIXELS


def _version(flags: int) -> int:
    """The lowest that has these flags, so that a plain picture's file opens in every release."""
    return min(version for version, known in _KNOWN_FLAGS.items() if not flags & ~known)


@dataclass(frozen=True)
class Header:
    width: int
    height: int
    quality: float
    fingerprint: str

    def pack(self, flags: int = 0, symbol_checksum: int = 0) -> bytes:
        sides = (side.to_bytes(3) for side in (self.width, self.height))
        quality, fingerprint = round(self.quality * QUALITY_STEPS), bytes.fromhex(self.fingerprint)
        return _HEADER.pack(MAGIC, _version(flags), flags, *sides, quality, fingerprint, symbol_checksum)


@dataclass(frozen=True)
class SideInformation:
    """What a file keeps losslessly beside the colour stream."""

    #: zlib streams, under the names of ``_CHUNK_FLAGS``.
    chunks: dict[str, bytes]
    #: R = G = B in every pixel.
    neutral: bool
    #: The picture has one channel.
    grey: bool
    #: The colour stream is lossless WebP or JPEG XL, and no model's.
    stored: bool = False
    #: That stream has the transparency too.
    stored_alpha: bool = False

    @classmethod
    def of(cls, alpha: bytes, profile: bytes | None, metadata: Metadata, *, neutral: bool, grey: bool) -> Self:
        if max(map(len, (profile or b"", metadata.exif, metadata.xmp))) > MAX_METADATA:
            raise ProxiqaError(f"its metadata is over the limit of {MAX_METADATA // 10**6} MB; add --strip")
        parts = {"alpha": alpha, "profile": profile, "exif": metadata.exif, "xmp": metadata.xmp}
        return cls({name: zlib.compress(part) for name, part in parts.items() if part}, neutral, grey)

    @property
    def flags(self) -> int:
        switches = {_NEUTRAL: self.neutral, _GREY: self.grey, _STORED: self.stored, _STORED_ALPHA: self.stored_alpha}
        return sum(_CHUNK_FLAGS[name] for name in self.chunks) + sum(flag for flag, on in switches.items() if on)

    @property
    def transparent(self) -> bool:
        return "alpha" in self.chunks or self.stored_alpha

    def for_storing(self) -> Self:
        chunks = {name: chunk for name, chunk in self.chunks.items() if name != "alpha"}
        return replace(self, chunks=chunks, stored=True, stored_alpha=self.transparent)

    def profile(self) -> bytes | None:
        return self.inflate("profile") or None

    def metadata(self) -> Metadata:
        return Metadata(self.inflate("exif"), self.inflate("xmp"))

    def inflate(self, name: str, limit: int = MAX_METADATA) -> bytes:
        """A chunk's content, which is empty if the file has no such chunk."""
        if name not in self.chunks:
            return b""
        inflater = zlib.decompressobj()
        with suppress(zlib.error):
            content = inflater.decompress(self.chunks[name], limit + 1)
            if inflater.eof and not inflater.unused_data:
                return content
        raise ProxiqaError(f"the file is damaged: its {name} chunk does not decode")


@dataclass(frozen=True)
class Container:
    header: Header
    symbol_checksum: int
    side: SideInformation
    colour: bytes

    @property
    def version(self) -> int:
        return _version(self.side.flags)

    def pack(self) -> bytes:
        chunks = (_WORD.pack(len(chunk)) + chunk for chunk in self.side.chunks.values())
        body = b"".join([self.header.pack(self.side.flags, self.symbol_checksum), *chunks, self.colour])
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
    if version not in _KNOWN_FLAGS:
        raise ProxiqaError(f"the file has format version {version}: it is damaged or needs a newer proxiqa")
    body = data[: -_WORD.size]
    if _WORD.pack(zlib.crc32(body)) != data[-_WORD.size :]:
        raise ProxiqaError("the file is damaged or truncated: its checksum does not match")
    header = Header(int.from_bytes(width), int.from_bytes(height), quality / QUALITY_STEPS, fingerprint.hex())
    check_size(header.width, header.height)
    neutral, grey, stored, stored_alpha = (bool(flags & flag) for flag in (_NEUTRAL, _GREY, _STORED, _STORED_ALPHA))
    if flags & ~_KNOWN_FLAGS[version] or grey > neutral or stored_alpha > stored or header.quality > 100:
        raise ProxiqaError("the file is damaged: its header holds impossible values")
    colour, chunks = body[_HEADER.size :], {}
    for name in (name for name, flag in _CHUNK_FLAGS.items() if flags & flag):
        end = _WORD.size + int.from_bytes(colour[: _WORD.size])
        colour, chunks[name] = colour[end:], colour[_WORD.size : end]
    if not colour or (len(colour) % _WORD.size and not stored):
        raise ProxiqaError("the file is damaged: its streams do not have the stated lengths")
    return Container(header, symbol_checksum, SideInformation(chunks, neutral, grey, stored, stored_alpha), colour)
