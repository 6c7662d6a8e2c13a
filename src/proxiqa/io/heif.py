"""Writing the boxes of an AVIF or HEIC file (ISO/IEC 23008-12) around coded frames.

FFmpeg's muxer has no HEIC and no metadata, and the libraries that have both take no offsets for blocks.
"""

import struct
from typing import NamedTuple

from proxiqa.io.metadata import Metadata
from proxiqa.io.signals import find_box, heif_properties

_RANGE_EXTENSIONS = 4  # HEVC's profile for grey and 4:4:4, which has a brand of its own
_ALPHA = {b"av01": b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha", b"hvc1": b"urn:mpeg:hevc:2015:auxid:1"}
_ESSENTIAL = (b"av1C", b"hvcC", b"clap")
_SRGB, _UNSPECIFIED, _BT601, _FULL_RANGE = (1, 13), (2, 2), 6, 0x80  # H.273's primaries, transfer and matrix


class CodedFrame(NamedTuple):
    #: ``av01`` or ``hvc1``, with the name and the content of the box that configures its decoder.
    kind: bytes
    configuration: tuple[bytes, bytes]
    payload: bytes
    #: As coded, which may be more than is shown.
    width: int
    height: int
    planes: int
    depth: int


class _Item(NamedTuple):
    kind: bytes
    payload: bytes
    properties: tuple[bytes, ...] = ()
    #: What it is to the first item.
    relation: bytes = b""
    content_type: bytes = b""


def _box(name: bytes, *parts: bytes) -> bytes:
    return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)


def _full_box(name: bytes, *parts: bytes, version: int = 0) -> bytes:
    return _box(name, bytes([version, 0, 0, 0]), *parts)


def _shorts(*values: int) -> bytes:
    return struct.pack(f">{len(values)}H", *values)


def _picture(frame: CodedFrame, width: int, height: int, own: list[bytes], relation: bytes = b"") -> _Item:
    properties = [
        _box(*frame.configuration),
        _full_box(b"ispe", struct.pack(">II", frame.width, frame.height)),
        _full_box(b"pixi", bytes([frame.planes, *[frame.depth] * frame.planes])),
        *own,
    ]
    if (width, height) != (frame.width, frame.height):  # the size, and the offset of its centre, as fractions
        fractions = width, 1, height, 1, width - frame.width, 2, height - frame.height, 2
        properties.append(_box(b"clap", struct.pack(">8i", *fractions)))
    return _Item(frame.kind, frame.payload, tuple(properties), relation)


def pack(
    colour: CodedFrame, alpha: CodedFrame | None, width: int, height: int, profile: bytes | None, metadata: Metadata
) -> bytes:
    """The file of a picture in full-range BT.601, which is sRGB unless it has a profile."""
    signals = _shorts(*(_UNSPECIFIED if profile else _SRGB), _BT601) + bytes([_FULL_RANGE])
    colours = [*([_box(b"colr", b"prof", profile)] if profile else []), _box(b"colr", b"nclx", signals)]
    items = [_picture(colour, width, height, colours)]
    if alpha:
        items.append(_picture(alpha, width, height, [_full_box(b"auxC", _ALPHA[alpha.kind], b"\0")], b"auxl"))
    if metadata.exif:
        items.append(_Item(b"Exif", bytes(4) + metadata.exif, relation=b"cdsc"))
    if metadata.xmp:
        items.append(_Item(b"mime", metadata.xmp, relation=b"cdsc", content_type=b"application/rdf+xml\0"))
    extended = colour.configuration[1][1] % 32 == _RANGE_EXTENSIONS
    brand = b"avif" if colour.kind == b"av01" else b"heix" if extended else b"heic"
    start = _box(b"ftyp", brand, bytes(4), brand, b"mif1", b"miaf")
    offset = len(start) + len(_meta(items, 0)) + len(_box(b"mdat"))
    return start + _meta(items, offset) + _box(b"mdat", *(item.payload for item in items))


def stream_size(file: bytes) -> int:
    """The bytes of a file's coded data and of its decoder's configuration, without the boxes around them."""
    configurations = (content for name, content in heif_properties(file) if name in (b"av1C", b"hvcC"))
    return len(find_box(memoryview(file), b"mdat")) + sum(map(len, configurations))


def _meta(items: list[_Item], offset: int) -> bytes:
    """``offset`` is where the first item's payload lies in the file."""
    places, entries, links, associations, properties = [], [], [], [], list[bytes]()
    for number, item in enumerate(items, 1):
        places.append(_shorts(number, 0, 1) + struct.pack(">II", offset, len(item.payload)))
        offset += len(item.payload)
        entries.append(_full_box(b"infe", _shorts(number, 0), item.kind, b"\0", item.content_type, version=2))
        if item.relation:
            links.append(_box(item.relation, _shorts(number, 1, 1)))
        if item.properties:
            indexes = (
                index | 0x80 * (each[4:8] in _ESSENTIAL)
                for index, each in enumerate(item.properties, len(properties) + 1)
            )
            associations.append(_shorts(number) + bytes([len(item.properties), *indexes]))
            properties += item.properties
    return _full_box(
        b"meta",
        _full_box(b"hdlr", bytes(4), b"pict", bytes(13)),
        _full_box(b"pitm", _shorts(1)),
        _full_box(b"iloc", b"\x44\0", _shorts(len(items)), *places),
        _full_box(b"iinf", _shorts(len(items)), *entries),
        _full_box(b"iref", *links) if links else b"",
        _box(b"iprp", _box(b"ipco", *properties), _full_box(b"ipma", len(associations).to_bytes(4), *associations)),
    )
