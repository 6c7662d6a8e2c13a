"""What an image file says about its colours, depth, crop and metadata, where Pillow does not pass it on."""

import struct
from collections.abc import Iterator, Sequence

import imagecodecs
from PIL import Image
from PIL.ExifTags import IFD, Base, Interop

from proxiqa.errors import ProxiqaError
from proxiqa.io import ffmpeg
from proxiqa.io.colour_spaces import ADOBE_RGB, coded_profile, named_profile
from proxiqa.io.limits import MAX_METADATA
from proxiqa.io.metadata import Metadata, upright_exif, upright_xmp

_UNSPECIFIED = (2, 2)  # H.273's primaries and transfer
_UNCALIBRATED = 0xFFFF  # EXIF's ColorSpace


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """The name and the content of each box of an ISO media or JPEG 2000 file, or of one of its boxes."""
    while len(data) >= 8:
        length, name = struct.unpack_from(">I4s", data)
        start = 16 if length == 1 else 8
        length = int.from_bytes(data[8:16]) if length == 1 else length or len(data)
        yield name, data[start:length]
        data = data[max(length, start) :]


def find_box(data: memoryview, name: bytes) -> memoryview:
    return next((content for found, content in _boxes(data) if found == name), memoryview(b""))


def heif_properties(data: bytes) -> list[tuple[bytes, bytes]]:
    """The properties of the primary picture of an AVIF or HEIC file. A gain map or a thumbnail has its own."""
    meta = find_box(memoryview(data), b"meta")[4:]
    primary, properties = int.from_bytes(find_box(meta, b"pitm")[4:]), find_box(meta, b"iprp")
    listed = [(name, bytes(content)) for name, content in _boxes(find_box(properties, b"ipco"))]
    links, at = find_box(properties, b"ipma"), 8
    while at < len(links):
        name_bytes, index_bytes = 4 if links[0] else 2, 1 + links[3] % 2
        item, first = int.from_bytes(links[at : at + name_bytes]), at + name_bytes + 1
        at = first + links[first - 1] * index_bytes
        if item == primary:
            indexes = (int.from_bytes(links[start : start + index_bytes]) for start in range(first, at, index_bytes))
            plain = (index % 2 ** (8 * index_bytes - 1) for index in indexes)  # without the "essential" bit
            return [listed[index - 1] for index in plain if index]
    return listed


def clean_aperture(data: bytes, width: int, height: int) -> tuple[slice, slice]:
    """The rows and columns that an AVIF file's ``clap`` keeps: a size, and its offset from the centre, as fractions."""
    if not (box := dict(heif_properties(data)).get(b"clap")):
        return slice(None), slice(None)
    columns, rows, right, down = (above / below for above, below in struct.iter_unpack(">iI", box))
    left, top = int((width - columns) / 2 + right), int((height - rows) / 2 + down)
    if not (0 <= left <= width - columns <= width - 1 and 0 <= top <= height - rows <= height - 1):
        raise ProxiqaError("its crop (clap) lies outside the picture")
    return slice(top, top + int(rows)), slice(left, left + int(columns))


def png_chunk(data: bytes, wanted: bytes) -> bytes | None:
    """A chunk that comes before the pixels."""
    at = 8
    while at + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, at)
        if name in (wanted, b"IDAT"):
            return data[at + 8 : at + 8 + length] if name == wanted else None
        at += length + 12
    return None


def jpeg_xl_metadata(data: bytes) -> Metadata:
    """The EXIF and XMP boxes, which may be compressed with Brotli inside ``brob`` boxes."""
    boxes = {}
    for name, content in _boxes(memoryview(data if data[4:8] == b"JXL " else b"")):
        if name == b"brob" and (name := bytes(content[:4])) in (b"Exif", b"xml "):
            content = memoryview(imagecodecs.brotli_decode(bytes(content[4:]), out=MAX_METADATA))
        boxes[name] = content
    exif = bytes(boxes.get(b"Exif", b""))
    start = 4 + int.from_bytes(exif[:4])  # of the TIFF header
    return Metadata(upright_exif(exif[start:]), upright_xmp(bytes(boxes.get(b"xml ", b""))))


def jpeg_2000_depth(data: bytes) -> int:
    stream = data if data.startswith(b"\xff\x4f") else find_box(memoryview(data), b"jp2c")
    return stream[42] % 128 + 1  # of the first component, in the SIZ segment


def profile_of(image: Image.Image, data: bytes, grey: bool) -> bytes | None:
    """The ICC profile of ``image``, which was opened from ``data``, by each format's order of precedence."""
    if image.format == "PNG" and (points := png_chunk(data, b"cICP")):
        return coded_profile(points[0], points[1], grey)
    if profile := image.info.get("icc_profile") or _embedded_profile(image.format, data):
        return profile
    if image.format in ("AVIF", "HEIF") and data:
        return coded_profile(*_heif_code_points(image.format, data), grey)
    if image.format == "TIFF":
        tags = image.getexif()
        return named_profile((*tags.get(Base.WhitePoint, ()), *tags.get(Base.PrimaryChromaticities, ())), None, grey)
    if image.format in ("JPEG", "MPO") and _says_adobe_rgb(image):
        return ADOBE_RGB
    if "srgb" in image.info:
        return None
    gamma, primaries = image.info.get("gamma"), image.info.get("chromaticity", ())
    return named_profile(primaries, 1 / gamma if gamma else None, grey)


def _heif_code_points(format: str, data: bytes) -> tuple[int, int]:
    """Primaries and transfer from ``nclx``, or else from AV1's sequence header, which FFmpeg copies to ``cICP``."""
    boxes = (content for name, content in heif_properties(data) if name == b"colr" and content.startswith(b"nclx"))
    points: Sequence[int] = next((struct.unpack_from(">HH", box, 4) for box in boxes), _UNSPECIFIED)
    if points == _UNSPECIFIED and format == "AVIF":
        with ffmpeg.workspace() as space:
            source = space.coded("source", data.replace(b"colrnclx", b"freenclx"), format="mov")
            graph = source["v:0"].output("-", format="image2pipe", vcodec="png", vframes=1, s="2x2")
            points = png_chunk(space.run(graph, megapixels=len(data) / 1e5), b"cICP") or points
    return points[0], points[1]


def _embedded_profile(format: str | None, data: bytes) -> bytes:
    if format == "JPEG2000":
        box = find_box(find_box(memoryview(data), b"jp2h"), b"colr")
        return bytes(box[3:]) if box and box[0] in (2, 3) else b""
    if format == "BMP" and data[14:15] == b"\x7c" and data[70:74] == b"DEBM":
        start, length = struct.unpack_from("<II", data, 126)
        return data[14 + start : 14 + start + length]
    return b""


def _says_adobe_rgb(image: Image.Image) -> bool:
    """Cameras embed no profile for it: they call the space uncalibrated, and the file's kind R03."""
    try:
        exif = image.getexif()
        uncalibrated = exif.get_ifd(IFD.Exif).get(Base.ColorSpace) == _UNCALIBRATED
        return uncalibrated and exif.get_ifd(IFD.Interop).get(Interop.InteropIndex) == "R03"
    except Exception:  # damaged EXIF, of which the reader of the orientation warns
        return False
