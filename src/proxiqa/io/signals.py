"""What an image file says about its colours and depth, where Pillow does not pass it on."""

import struct
from collections.abc import Iterator

from PIL import Image

from proxiqa.io.colour_spaces import Space, adobe_rgb, coded_space, named_space

#: An ICC profile, a space, or None for sRGB.
Colour = bytes | Space | None

_EXIF, _INTEROPERABILITY, _COLOUR_SPACE = 0x8769, 0xA005, 0xA001
_WHITE_POINT, _PRIMARIES = 318, 319


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """The name and the content of each box of an ISO media or JPEG 2000 file, or of one of its boxes."""
    while len(data) >= 8:
        length, name = struct.unpack_from(">I4s", data)
        start = 16 if length == 1 else 8
        length = int.from_bytes(data[8:16]) if length == 1 else length or len(data)
        yield name, data[start:length]
        data = data[max(length, start) :]


def _box(data: memoryview, name: bytes) -> memoryview:
    return next((content for found, content in _boxes(data) if found == name), memoryview(b""))


def heif_properties(data: bytes) -> list[tuple[bytes, bytes]]:
    """The properties of the primary picture of an AVIF or HEIC file. A gain map or a thumbnail has its own."""
    meta = _box(memoryview(data), b"meta")[4:]
    primary, properties = int.from_bytes(_box(meta, b"pitm")[4:]), _box(meta, b"iprp")
    listed = [(name, bytes(content)) for name, content in _boxes(_box(properties, b"ipco"))]
    links, at = _box(properties, b"ipma"), 8
    while at < len(links):
        name_bytes, index_bytes = 4 if links[0] else 2, 1 + links[3] % 2
        item, first = int.from_bytes(links[at : at + name_bytes]), at + name_bytes + 1
        at = first + links[first - 1] * index_bytes
        if item == primary:
            indexes = (int.from_bytes(links[start : start + index_bytes]) for start in range(first, at, index_bytes))
            plain = (index % 2 ** (8 * index_bytes - 1) for index in indexes)  # without the "essential" bit
            return [listed[index - 1] for index in plain if index]
    return listed


def png_chunk(data: bytes, wanted: bytes) -> bytes | None:
    """A chunk that comes before the pixels."""
    at = 8
    while at + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, at)
        if name in (wanted, b"IDAT"):
            return data[at + 8 : at + 8 + length] if name == wanted else None
        at += length + 12
    return None


def jpeg_2000_depth(data: bytes) -> int:
    stream = data if data.startswith(b"\xff\x4f") else _box(memoryview(data), b"jp2c")
    return stream[42] % 128 + 1  # of the first component, in the SIZ segment


def colour_of(image: Image.Image, data: bytes = b"") -> Colour:
    """The colour space of ``image``, which was opened from ``data``, by each format's order of precedence."""
    if image.format == "PNG" and (points := png_chunk(data, b"cICP")):
        return coded_space(points[0], points[1])
    if profile := image.info.get("icc_profile") or _embedded_profile(image.format, data):
        return profile
    if image.format in ("AVIF", "HEIF"):
        for name, content in heif_properties(data):
            if name == b"colr" and content.startswith(b"nclx"):
                return coded_space(*struct.unpack_from(">HH", content, 4))
    if image.format == "TIFF" and {_WHITE_POINT, _PRIMARIES} <= (tags := image.getexif()).keys():
        return named_space(tuple(map(float, (*tags[_WHITE_POINT], *tags[_PRIMARIES]))), None)
    if image.format in ("JPEG", "MPO") and _says_adobe_rgb(image):
        return adobe_rgb()
    if "srgb" in image.info:
        return None
    gamma, primaries = image.info.get("gamma"), image.info.get("chromaticity")
    return named_space(primaries if primaries and primaries[1] else None, 1 / gamma if gamma else None)


def _embedded_profile(format: str | None, data: bytes) -> bytes:
    if format == "JPEG2000":
        box = _box(_box(memoryview(data), b"jp2h"), b"colr")
        return bytes(box[3:]) if box and box[0] in (2, 3) else b""
    if format == "BMP" and data[14:15] == b"\x7c" and data[70:74] == b"DEBM":
        start, length = struct.unpack_from("<II", data, 126)
        return data[14 + start : 14 + start + length]
    return b""


def _says_adobe_rgb(image: Image.Image) -> bool:
    """Cameras embed no profile for it: they call the space uncalibrated, and the file's kind R03."""
    try:
        exif = image.getexif()
        return exif.get_ifd(_EXIF).get(_COLOUR_SPACE) == 0xFFFF and exif.get_ifd(_INTEROPERABILITY).get(1) == "R03"
    except Exception:  # damaged EXIF, of which the reader of the orientation warns
        return False
