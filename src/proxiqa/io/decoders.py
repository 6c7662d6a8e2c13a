"""An image file's samples at their full depth, from the library that reads its kind rightly."""

import io
import logging
import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageSequence
from PIL.ExifTags import Base

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.io import ffmpeg, signals
from proxiqa.io.colour_spaces import named_profile
from proxiqa.io.limits import MAX_PIXELS, check_size
from proxiqa.io.metadata import Metadata, descriptive_tags, forgiving_exif, upright_exif, upright_xmp

# Chosen by content, whatever the name says. Formats that Pillow hands to other programs (EPS) are left out.
_PILLOW_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "PPM", "GIF", "JPEG2000")
FORMATS = (*_PILLOW_FORMATS, "HEIC", "JPEG XL", "Y4M")
_LOSSY_FORMATS = {"JPEG", "MPO", "WEBP", "AVIF", "JPEG2000", "HEIF"}
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JXL_STARTS = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_CANON_RAW = b"II*\0\x10\0\0\0CR"
_HEADER_BYTES, _MAX_BYTES = 1024, 16 * MAX_PIXELS
FIRST_FRAME, SCALED = "only the first frame is used", "samples of more than 8 bits were scaled to 8"

for _library in ("imagecodecs", "tifffile"):  # they log remarks on sound files, and raise on the others
    logging.getLogger(_library).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Raster:
    """H×W×C whole numbers up to ``peak``: grey, RGB or CMYK as ``mode`` says, and then alpha if there is any."""

    samples: np.ndarray
    peak: int
    mode: str
    profile: bytes | None = None
    #: EXIF's, which is still to be applied.
    orientation: int = 1
    lossy: bool = False
    metadata: Metadata = field(default_factory=Metadata)
    #: Whether a decoder made 16 bits of another depth, so that ``peak`` is white for certain.
    scaled: bool = False


def read_start(path: Path, page: int | None) -> bytes:
    """As much of a file as :func:`decode` needs: all of a still, and of a video one frame more than ``page``."""
    with path.open("rb") as file:
        start, size = file.read(_HEADER_BYTES), path.stat().st_size
        if start.startswith(b"YUV4MPEG2"):  # of which a pixel takes 8 bytes at most
            size = min(size, (max(page or 1, 1) + 1) * 8 * math.prod(_y4m_size(start)))
        if size > _MAX_BYTES:
            raise ProxiqaError(f"it is over the limit of {_MAX_BYTES // 10**6} MB")
        return start + file.read(size or -1)  # a pipe has no size


def decode(data: bytes, notes: list[str], page: int | None = None) -> Raster:
    """``page`` counts pages or frames from 1. What had to be dropped or guessed is added to ``notes``."""
    if data.startswith(_JXL_STARTS):
        raster = replace(_jpeg_xl(data, notes, page), lossy=True)
        with forgiving_exif(notes):
            raster = replace(raster, metadata=signals.jpeg_xl_metadata(data))
        return raster
    if data.startswith(b"YUV4MPEG2"):
        if b" Cmono" not in data[:_HEADER_BYTES]:
            notes.append("Y4M names no colour matrix, so it is read as BT.601, as FFmpeg writes it")
        return _through_ffmpeg(data, notes, page)
    if data[4:8] == b"ftyp" and any(brand in data[8 : int.from_bytes(data[:4])] for brand in _HEIC_BRANDS):
        return _heic(data, notes, page)
    if data.startswith(_TIFF_STARTS):
        return _tiff(data, notes, page)
    return from_pillow(_open(io.BytesIO(data)), notes, page, data)


def _open(file: io.BytesIO | Path) -> Image.Image:
    Image.init()
    return Image.open(file, formats=[name for name in _PILLOW_FORMATS if name in Image.OPEN])


def recognises(path: Path) -> bool:
    try:
        _open(path).close()
    except Exception:  # text that starts like a picture's header fails with many types
        return False
    return True


def _page_index(count: int, page: int | None, notes: list[str]) -> int:
    if page is None and count > 1:
        notes.append(FIRST_FRAME)
    if page is not None and not 1 <= page <= count:
        raise ProxiqaError(f"it has no page {page}: its pages run from 1 to {count}")
    return (page or 1) - 1


def from_pillow(image: Image.Image, notes: list[str], page: int | None, data: bytes = b"") -> Raster:
    """``data`` is the file that ``image`` was opened from, if it is known."""
    frames, start = list(range(getattr(image, "n_frames", 1))), image.tell()
    if image.format == "MPO":  # a phone's or a camera's JPEG, whose previews and gain maps are no pages
        kinds = [(frame.size, frame.mode) for frame in ImageSequence.Iterator(image)]
        frames = [number for number in frames if kinds[number] == kinds[0]]
    index = _page_index(len(frames), page, notes)
    if image.tell() != (frame := frames[index] if page else start):
        image.seek(frame)
    check_size(*image.size)
    raster = (_beyond_pillow(image, data, notes) if data and not index else None) or _pillow_raster(image)
    if image.format == "PNG" and (points := signals.png_chunk(data, b"cICP")) and not points[3]:
        raster = _full_range(raster)
    if image.format == "AVIF":
        raster = replace(raster, samples=raster.samples[signals.clean_aperture(data, *image.size)])
    profile = signals.profile_of(image, data, raster.mode == "L")
    raster = replace(raster, profile=profile, lossy=image.format in _LOSSY_FORMATS)
    exif = b""
    with forgiving_exif(notes):
        tags = image.getexif()  # only after loading, which applies a TIFF's orientation
        raster = replace(raster, orientation=tags.get(Base.Orientation, 1))
        exif = (
            descriptive_tags(tags) if image.format == "TIFF" else upright_exif(image.info.get("exif") or tags.tobytes())
        )
    return replace(raster, metadata=Metadata(exif, upright_xmp(image.info.get("xmp"))))


def _raster(samples: np.ndarray, peak: int, mode: str | None = None) -> Raster:
    """Floats run from 0 to 1. The mode is grey or RGB unless it is given."""
    samples = np.atleast_3d(samples)
    if samples.dtype.kind != "u":
        peak = 1 if samples.dtype.kind == "f" else peak
        if not (samples.min() >= 0 and samples.max() <= peak):
            raise ProxiqaError(f"its samples lie outside 0 to {peak}; save it with 8 or 16 bits")
    if scaled := peak == 1 or peak > 65535:
        samples, peak = np.rint(samples.astype(np.float32) * (65535 / peak)).astype(np.uint16), 65535
    return Raster(samples, peak, mode or ("L" if samples.shape[2] < 3 else "RGB"), scaled=scaled)


def _pillow_raster(image: Image.Image) -> Raster:
    image.load()
    if image.mode.startswith(("I", "F")):
        samples = np.asarray(image)
        if "transparency" in image.info:
            samples = np.dstack([samples, (samples != image.info["transparency"]) * np.uint16(65535)])
        return _raster(samples, 65535)
    mode = {"1": "L", "L": "L", "LA": "L", "La": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
    wanted = f"{mode}A" if image.has_transparency_data else mode
    return _raster(np.asarray(image if image.mode == wanted else image.convert(wanted)), 255, mode)


def _beyond_pillow(image: Image.Image, data: bytes, notes: list[str]) -> Raster | None:
    """The kinds that Pillow cuts to 8 bits before their colour is converted, or scales wrongly."""
    tile = next(iter(getattr(image, "tile", ())), None)
    if image.format == "PNG" and (data[24] == 16 or (data[24] < 8 and image.mode != "P")):
        image.load()  # which finds damage, and EXIF data that follows the pixels
        return _raster(imagecodecs.png_decode(data), 65535 if data[24] == 16 else 255)
    if image.format == "JPEG2000" and (depth := signals.jpeg_2000_depth(data)) != 8 and image.mode[0] != "P":
        samples = imagecodecs.jpeg2k_decode(data)
        if samples.dtype.kind == "i":
            samples = samples.astype(np.int32) + 2 ** (depth - 1)
        return _raster(samples, 2**depth - 1, "CMYK" if image.mode == "CMYK" else None)
    if data.startswith((b"P5", b"P6")) and tile and isinstance(tile.args, tuple) and (peak := tile.args[-1]) > 255:
        shape = (image.height, image.width, len(image.getbands()))
        return _raster(np.frombuffer(data, ">u2", math.prod(shape), tile.offset).astype(np.uint16).reshape(shape), peak)
    if image.format == "AVIF" and _is_deep_heif(data):
        notes.append(SCALED)  # by the decoder, rightly
    return None


def _is_deep_heif(data: bytes) -> bool:
    return any(name == b"pixi" and content[5] > 8 for name, content in signals.heif_properties(data))


def _full_range(raster: Raster) -> Raster:
    """From video's levels, which are 16 to 235 at 8 bits."""
    unit, samples = (raster.peak + 1) // 256, raster.samples.copy()
    table = np.interp(np.arange(raster.peak + 1), (16 * unit, 235 * unit), (0, raster.peak)).round()
    samples[..., : len(raster.mode)] = table.astype(samples.dtype)[samples[..., : len(raster.mode)]]
    return replace(raster, samples=samples)


def _tiff(data: bytes, notes: list[str], page: int | None) -> Raster:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        first = file.pages.first
        if first.is_dng or (first.is_reduced and first.subifds) or data.startswith(_CANON_RAW):
            raise ProxiqaError("it is a camera's raw file; develop it first, and save it as TIFF or PNG")
        pages = [each.aspage() for each in file.pages]
        pages = [each for each in pages if not (each.is_reduced or each.is_mask)] or [first]
        chosen = pages[_page_index(len(pages), page, notes)]
        check_size(chosen.imagewidth, chosen.imagelength)
        if not (raster := _deep_tiff(chosen)):
            return from_pillow(_open(io.BytesIO(data)), notes, chosen.index + 1)
        value, exif = chosen.tags.valueof, b""
        fractions = [*value("WhitePoint", ()), *value("PrimaryChromaticities", ())]
        primaries = tuple(np.divide(fractions[::2], fractions[1::2]))
        raster = replace(raster, profile=chosen.iccprofile or named_profile(primaries, None, raster.mode == "L"))
        with forgiving_exif(notes):
            tags = Image.Exif()
            tags.bigtiff, tags.endian = file.is_bigtiff, file.byteorder
            tags.load_from_fp(io.BytesIO(data), chosen.offset)
            exif = descriptive_tags(tags)
        return replace(
            raster, orientation=int(value("Orientation", 1)), metadata=Metadata(exif, upright_xmp(value("XMP")))
        )


def _deep_tiff(page: tifffile.TiffPage) -> Raster | None:
    """Grey, RGB and CMYK of more than 8 bits, of which Pillow refuses some and misreads others."""
    mode = {0: "L", 1: "L", 2: "RGB", 5: "CMYK"}.get(page.photometric)
    if not isinstance(page.bitspersample, int) or page.bitspersample <= 8 or mode is None:
        return None
    samples = np.atleast_3d(page.asarray())
    if page.axes.startswith("S"):
        samples = samples.transpose(1, 2, 0)
    alpha = page.extrasamples[0] if page.extrasamples else tifffile.EXTRASAMPLE.UNSPECIFIED
    # Pillow and ImageJ keep 16-bit values in signed 32-bit samples.
    peak = 65535 if samples.dtype == np.int32 else 2 ** (page.bitspersample - (samples.dtype.kind == "i")) - 1
    raster = _raster(samples[..., : len(mode) + bool(alpha)], peak, mode)
    colours = raster.samples[..., : len(mode)]
    if alpha == tifffile.EXTRASAMPLE.ASSOCALPHA:  # premultiplied
        colours[:] = np.rint(colours / np.maximum(raster.samples[..., -1:], 1) * raster.peak).clip(0, raster.peak)
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        colours[:] = raster.peak - colours
    return raster


def _heic(data: bytes, notes: list[str], page: int | None) -> Raster:
    with needs_extra("HEIC"):
        from pi_heif.as_plugin import HeifImageFile
    if _is_deep_heif(data):
        notes.append(SCALED)
    return from_pillow(HeifImageFile(io.BytesIO(data)), notes, page, data)


def _jpeg_xl(data: bytes, notes: list[str], page: int | None) -> Raster:
    if ffmpeg.has("libjxl", "decoders"):
        return _through_ffmpeg(data, notes, page)
    notes.append("this FFmpeg has no libjxl, so the colours are read as sRGB whatever the file says")
    samples = imagecodecs.jpegxl_decode(data, index=(page or 1) - 1)
    check_size(samples.shape[1], samples.shape[0])
    return _raster(samples, 65535 if samples.itemsize > 1 else 255)


def _y4m_size(data: bytes) -> tuple[int, int]:
    header = data[:_HEADER_BYTES].partition(b"\n")[0].split()
    width, height = (int(next((word[1:] for word in header if word[:1] == side), 0)) for side in (b"W", b"H"))
    check_size(width, height)
    return width, height


def _through_ffmpeg(data: bytes, notes: list[str], page: int | None) -> Raster:
    """By way of a PNG file, into which FFmpeg copies the depth, the transparency and the colour space."""
    frames = ffmpeg.first_frames(data, max(page or 1, 1) + 1)
    return replace(decode(frames[_page_index(len(frames), page, notes)], notes), scaled=True)
