"""An image file's samples at their full depth, from the library that reads its kind rightly."""

import io
import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image

from proxiqa.errors import ProxiqaError
from proxiqa.io import ffmpeg, signals
from proxiqa.io.colour_spaces import named_space
from proxiqa.io.limits import MAX_PIXELS, check_size

# Chosen by content, whatever the name says. Formats that Pillow hands to other programs (EPS) are left out.
_PILLOW_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "PPM", "GIF", "JPEG2000")
FORMATS = (*_PILLOW_FORMATS, "HEIC", "JPEG XL", "Y4M")
_LOSSY_FORMATS = {"JPEG", "MPO", "WEBP", "AVIF", "JPEG2000", "HEIF"}
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JXL_STARTS = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_ORIENTATION = 0x0112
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
    colour: signals.Colour = None
    #: EXIF's, which is still to be applied.
    orientation: int = 1
    lossy: bool = False


def read_start(path: Path) -> bytes:
    """As much of a file as :func:`decode` needs: all of a still, and of a video enough to tell that it is one."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
        if start.startswith(b"YUV4MPEG2"):
            return start + file.read(2 * 8 * math.prod(_y4m_size(start)))  # a pixel takes 8 bytes at most
        if path.stat().st_size > _MAX_BYTES:
            raise ProxiqaError(f"it is over the limit of {_MAX_BYTES // 10**6} MB")
        return start + file.read()


def decode(data: bytes, notes: list[str]) -> Raster:
    """What had to be dropped or guessed is added to ``notes``."""
    if data.startswith(_JXL_STARTS):
        return replace(_jpeg_xl(data, notes), lossy=True)
    if data.startswith(b"YUV4MPEG2"):
        return _y4m(data, notes)
    if data[4:8] == b"ftyp" and any(brand in data[8 : int.from_bytes(data[:4])] for brand in _HEIC_BRANDS):
        return _heic(data, notes)
    if data.startswith(_TIFF_STARTS) and (raster := _deep_tiff(data, notes)):
        return raster
    Image.init()
    image = Image.open(io.BytesIO(data), formats=[name for name in _PILLOW_FORMATS if name in Image.OPEN])
    return from_pillow(image, notes, data)


def from_pillow(image: Image.Image, notes: list[str], data: bytes = b"") -> Raster:
    """``data`` is the file that ``image`` was opened from, if it is known."""
    check_size(*image.size)
    if getattr(image, "is_animated", False):
        notes.append(FIRST_FRAME)
    colour, lossy = signals.colour_of(image, data), image.format in _LOSSY_FORMATS
    raster = (_beyond_pillow(image, data, notes) if data else None) or _pillow_raster(image)
    if image.format == "PNG" and (points := signals.png_chunk(data, b"cICP")) and not points[3]:
        raster = _full_range(raster)
    try:
        orientation = image.getexif().get(_ORIENTATION, 1)  # only now, since loading a TIFF applies it
    except Exception:  # cameras write all kinds of broken EXIF, and the pixels are still good
        orientation = 1
        notes.append("the EXIF data is damaged, so its orientation is ignored")
    return replace(raster, colour=colour, orientation=orientation, lossy=lossy)


def _raster(samples: np.ndarray, peak: int, mode: str | None = None) -> Raster:
    """Floats run from 0 to 1. The mode is grey or RGB unless it is given."""
    samples = np.atleast_3d(samples)
    if samples.dtype.kind != "u":
        peak = 1 if samples.dtype.kind == "f" else peak
        if not (samples.min() >= 0 and samples.max() <= peak):
            raise ProxiqaError(f"its samples lie outside 0 to {peak}; save it with 8 or 16 bits")
    if peak == 1 or peak > 65535:
        samples, peak = np.rint(samples.astype(np.float32) * (65535 / peak)).astype(np.uint16), 65535
    return Raster(samples, peak, mode or ("L" if samples.shape[2] < 3 else "RGB"))


def _pillow_raster(image: Image.Image) -> Raster:
    image.load()
    if image.mode.startswith(("I", "F")):
        samples = np.asarray(image)
        if "transparency" in image.info:
            samples = np.dstack([samples, (samples != image.info["transparency"]) * np.uint16(65535)])
        return _raster(samples, 65535)
    mode = {"1": "L", "L": "L", "LA": "L", "La": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
    wanted = mode + "A" * image.has_transparency_data
    return _raster(np.asarray(image if image.mode == wanted else image.convert(wanted)), 255, mode)


def _beyond_pillow(image: Image.Image, data: bytes, notes: list[str]) -> Raster | None:
    """The kinds that Pillow cuts to 8 bits before their colour is converted, or scales wrongly."""
    layout = image.tile[0].args if getattr(image, "tile", None) else None  # type: ignore[attr-defined]
    if image.format == "PNG" and (data[24] == 16 or (data[24] < 8 and image.mode != "P")):
        import imagecodecs

        image.load()  # which finds damage, and EXIF data that follows the pixels
        return _raster(imagecodecs.png_decode(data), 65535 if data[24] == 16 else 255)
    if image.format == "JPEG2000" and (depth := signals.jpeg_2000_depth(data)) != 8 and image.mode[0] != "P":
        import imagecodecs

        samples = imagecodecs.jpeg2k_decode(data)
        if samples.dtype.kind == "i":
            samples = samples.astype(np.int32) + 2 ** (depth - 1)
        return _raster(samples, 2**depth - 1, "CMYK" if image.mode == "CMYK" else None)
    deep_ppm = image.format == "PPM" and image.mode == "RGB" and isinstance(layout, tuple) and layout[-1] > 255
    if deep_ppm or (image.format == "AVIF" and _is_deep_heif(data)):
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


def _deep_tiff(data: bytes, notes: list[str]) -> Raster | None:
    """Grey, RGB and CMYK of more than 8 bits, of which Pillow refuses some and misreads others."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        mode = {0: "L", 1: "L", 2: "RGB", 5: "CMYK"}.get(page.photometric)
        if not isinstance(page.bitspersample, int) or page.bitspersample <= 8 or mode is None:
            return None
        check_size(page.imagewidth, page.imagelength)
        if len(file.pages) > 1:
            notes.append(FIRST_FRAME)
        samples = np.atleast_3d(page.asarray())
        if page.axes.startswith("S"):
            samples = samples.transpose(1, 2, 0)
        alpha = page.extrasamples[0] if page.extrasamples else 0  # 1 if the colour is multiplied by it, 2 if not
        # Pillow and ImageJ keep 16-bit values in signed 32-bit samples.
        peak = 65535 if samples.dtype == np.int32 else 2 ** (page.bitspersample - (samples.dtype.kind == "i")) - 1
        raster = _raster(samples[..., : len(mode) + bool(alpha)], peak, mode)
        colours = raster.samples[..., : len(mode)]
        if alpha == 1:
            colours[:] = np.rint(colours / np.maximum(raster.samples[..., -1:], 1) * raster.peak).clip(0, raster.peak)
        if page.photometric == 0:  # white is zero
            colours[:] = raster.peak - colours
        colour = page.iccprofile
        points = [*page.tags.valueof("WhitePoint", ()), *page.tags.valueof("PrimaryChromaticities", ())]
        space = named_space(tuple(np.divide(points[::2], points[1::2])), None) if len(points) == 16 else None
        return replace(raster, colour=colour or space, orientation=int(page.tags.valueof(_ORIENTATION, 1)))


def _heic(data: bytes, notes: list[str]) -> Raster:
    try:
        from pi_heif.as_plugin import HeifImageFile
    except ImportError:
        raise ProxiqaError(
            'HEIC needs pi-heif, whose decoder is LGPL; in the checkout, run: pip install ".[heic]"'
        ) from None
    if _is_deep_heif(data):
        notes.append(SCALED)
    return from_pillow(HeifImageFile(io.BytesIO(data)), notes, data)


def _jpeg_xl(data: bytes, notes: list[str]) -> Raster:
    if ffmpeg.has("libjxl", "decoders"):
        return _through_ffmpeg(data, notes)
    import imagecodecs

    notes.append("this FFmpeg has no libjxl, so the colours are read as sRGB whatever the file says")
    samples = imagecodecs.jpegxl_decode(data, index=0)
    check_size(samples.shape[1], samples.shape[0])
    return _raster(samples, 65535 if samples.itemsize > 1 else 255)


def _y4m_size(data: bytes) -> tuple[int, int]:
    header = data[:_HEADER_BYTES].partition(b"\n")[0].split()
    width, height = (int(next((word[1:] for word in header if word[:1] == side), 0)) for side in (b"W", b"H"))
    check_size(width, height)
    return width, height


def _y4m(data: bytes, notes: list[str]) -> Raster:
    if b" Cmono" not in data[:_HEADER_BYTES]:
        notes.append("Y4M names no colour matrix, so it is read as BT.601, as FFmpeg writes it")
    return _through_ffmpeg(data, notes)


def _through_ffmpeg(data: bytes, notes: list[str]) -> Raster:
    """By way of a PNG file, into which FFmpeg copies the depth, the transparency and the colour space."""
    first, *more = ffmpeg.first_frames(data, 2)
    if more:
        notes.append(FIRST_FRAME)
    return decode(first, notes)
