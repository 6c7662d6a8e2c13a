"""The only place that reads or writes an image file.

Whatever comes in leaves as an upright, 8-bit sRGB :class:`Picture`, so all commands see the same pixels.
"""

import io
import os
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError
from torch import Tensor

from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.files import atomic_file, walk
from proxiqa.io.limits import MAX_PIXELS, check_size

# Chosen by content, whatever the name says. Formats that Pillow hands to other programs (EPS) are left out.
_READ_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "PPM", "GIF", "JPEG2000")
_LOSSY_FORMATS = {"JPEG", "MPO", "WEBP", "AVIF", "JPEG2000"}
SUFFIXES = frozenset(
    {".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".avif", ".tif", ".tiff", ".bmp"}
    | {".ppm", ".pgm", ".pbm", ".pnm", ".gif", ".jp2"}
)
# Only lossless formats: a second lossy coding would hide what the codec did.
_WRITE_FORMATS: dict[str, dict[str, Any]] = {
    ".png": {"format": "PNG", "compress_level": 3},
    ".webp": {"format": "WEBP", "lossless": True, "exact": True},
    ".tif": {"format": "TIFF"},
    ".tiff": {"format": "TIFF"},
    ".bmp": {"format": "BMP"},
    ".ppm": {"format": "PPM"},
}
_OPAQUE_FORMATS = {"BMP", "PPM"}

warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # check_size sets our limit

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor


@dataclass(frozen=True)
class Picture:
    """``rgb`` is H×W×3 and ``alpha`` H×W, both uint8. ``lossy`` tells whether the source may carry coding artefacts."""

    rgb: np.ndarray
    alpha: np.ndarray | None = None
    lossy: bool = False

    def to_pillow(self) -> Image.Image:
        return Image.fromarray(self.rgb if self.alpha is None else np.dstack([self.rgb, self.alpha]))


def to_tensor(pixels: np.ndarray) -> Tensor:
    """(N×)H×W×3 uint8 to N×3×H×W float in [0, 1]."""
    values = torch.from_numpy(pixels.astype(np.float32)).div_(255)
    return values.reshape(-1, *values.shape[-3:]).permute(0, 3, 1, 2)


def to_pixels(images: Tensor) -> np.ndarray:
    """N×C×H×W float to N×H×W×C uint8, clipped and rounded as a saved file would be."""
    return images.detach().float().clamp(0, 1).mul_(255).round_().byte().permute(0, 2, 3, 1).cpu().numpy()


def find_images(folder: Path) -> list[Path]:
    """Every image below ``folder``, in a fixed order."""
    if not folder.is_dir():
        raise ProxiqaError(f"{folder} is not a folder")
    found = [folder / name for name in walk(folder, SUFFIXES)]
    if not found:
        raise ProxiqaError(f"there are no images in {folder}")
    return found


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """An image file as a 1×3×H×W tensor of sRGB values in [0, 1], upright and without its transparency."""
    return to_tensor(read_rgb(Path(path)))


def read_rgb(path: Path) -> np.ndarray:
    """The colour of an image file, with a warning if there was transparency too."""
    picture = read_picture(path)
    if picture.alpha is not None:
        warn(f"{path}: transparency is ignored")
    return picture.rgb


def read_picture(path: Path, *, quiet: bool = False) -> Picture:
    """Decode an image file. What had to be dropped is said in a warning unless ``quiet``."""
    notes: list[str] = []
    try:
        with path.open("rb") as file:
            picture = _decode(file, notes)
    except UnidentifiedImageError:
        raise ProxiqaError(f"{path} is not an image in a known format ({', '.join(_READ_FORMATS)})") from None
    except Image.DecompressionBombError:
        raise ProxiqaError(f"{path} is over the limit of {MAX_PIXELS // 10**6} megapixels") from None
    except Exception as error:  # Pillow's decoders report damage with many types
        raise ProxiqaError(f"cannot read {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error
    for note in () if quiet else notes:
        warn(f"{path}: {note}")
    return picture


def as_picture(image: ImageLike | Picture) -> Picture:
    """Accept a path, a Pillow image, an H×W(×3 or 4) uint8 array, or a (1×)3×H×W float tensor in [0, 1]."""
    if isinstance(image, Picture):
        return image
    if isinstance(image, str | os.PathLike):
        return read_picture(Path(image))
    if isinstance(image, Tensor):
        if not image.is_floating_point() or image.shape[:-2] not in ((3,), (1, 3)) or not image.isfinite().all():
            raise ProxiqaError(f"expected one 3×H×W tensor of finite floats, got {image.dtype} {tuple(image.shape)}")
        check_size(image.shape[-1], image.shape[-2])
        return Picture(to_pixels(image.reshape(1, *image.shape[-3:]))[0])
    if isinstance(image, np.ndarray):
        if image.dtype != np.uint8 or image.ndim < 2 or image.shape[2:] not in ((), (3,), (4,)):
            raise ProxiqaError(f"expected an H×W×3 array of uint8, got {image.dtype} {image.shape}")
        image = Image.fromarray(image)
    if not isinstance(image, Image.Image):
        raise ProxiqaError(f"expected a path, a Pillow image, an array or a tensor, got {type(image).__name__}")
    notes: list[str] = []
    picture = _normalise(image, notes)
    for note in notes:
        warn(note)
    return picture


def check_writable(path: Path) -> None:
    if path.suffix.lower() not in _WRITE_FORMATS:
        raise ProxiqaError(f"cannot write {path}: choose a lossless format ({', '.join(_WRITE_FORMATS)})")


def write_picture(path: Path, picture: Picture) -> None:
    check_writable(path)
    options = _WRITE_FORMATS[path.suffix.lower()]
    if picture.alpha is not None and options["format"] in _OPAQUE_FORMATS:
        warn(f"{path}: this format drops the transparency; write a .png to keep it")
        picture = Picture(picture.rgb)
    with atomic_file(path) as file:
        try:
            picture.to_pillow().save(file, **options)
        except ValueError as error:
            raise ProxiqaError(f"cannot write {path}: {first_line(error)}") from error


def encode(rgb: np.ndarray, format: str, **options: Any) -> bytes:
    """An image file in memory, from Pillow's encoder for ``format``, with no metadata."""
    buffer = io.BytesIO()
    try:
        Image.fromarray(rgb).save(buffer, format, **options)
    except (OSError, ValueError) as error:
        raise ProxiqaError(f"cannot encode {format}: {first_line(error)}") from error
    return buffer.getvalue()


def decode(data: bytes) -> np.ndarray:
    """The pixels of a file that :func:`encode` made."""
    return _decode(io.BytesIO(data), []).rgb


def _decode(file: BinaryIO, notes: list[str]) -> Picture:
    Image.init()
    image = Image.open(file, formats=[name for name in _READ_FORMATS if name in Image.OPEN])
    layout = str(image.tile[0].args) if image.tile else ""
    key = image.info.get("transparency")
    if layout == "RGB;16B" and key is not None:
        # Pillow keeps the high bytes only, but the transparent colour is named in all 16 bits.
        check_size(*image.size)
        low = Image.open(io.BytesIO(_whole(file)), formats=["PNG"])
        low.tile = [low.tile[0]._replace(args="RGB;16L")]
        opaque = (np.asarray(image).astype(np.uint16) << 8 | np.asarray(low)) != key
        del image.info["transparency"]
        image.putalpha(Image.fromarray(opaque.any(axis=2)))
    elif layout in ("L;2", "L;4") and key is not None and key < 2 ** int(layout[2]):
        image.info["transparency"] = key * 255 // (2 ** int(layout[2]) - 1)  # scaled as the samples are
    if image.mode in ("RGB", "RGBA", "CMYK") and _is_deep(image, layout, file):
        notes.append("samples of more than 8 bits were scaled to 8")
    return _normalise(image, notes)


def _whole(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


def _is_deep(image: Image.Image, layout: str, file: BinaryIO) -> bool:
    """Whether Pillow cuts this colour image down to 8 bits as it decodes."""
    if image.format == "AVIF":
        _, found, box = _whole(file)[:4096].partition(b"av1C")
        return bool(found) and bool(box[2] & 0x40)  # the AV1 configuration's high_bitdepth flag
    if image.format == "PPM":
        arguments = image.tile[0].args  # type: ignore[attr-defined]
        return isinstance(arguments, tuple) and isinstance(arguments[-1], int) and arguments[-1] > 255
    return ";16" in layout and image.format != "BMP"  # a 16-bit BMP has 16 bits a pixel, not a sample


def _normalise(image: Image.Image, notes: list[str]) -> Picture:
    check_size(*image.size)
    lossy = image.format in _LOSSY_FORMATS
    if getattr(image, "is_animated", False):
        notes.append("only the first frame is used")
    image.load()
    try:
        if image.getexif().get(0x0112, 1) != 1:
            image = ImageOps.exif_transpose(image)
    except Exception:  # cameras write all kinds of broken EXIF, and the pixels are still good
        notes.append("the EXIF data is damaged, so its orientation is ignored")
    profile = image.info.get("icc_profile")
    alpha = None
    if image.mode.startswith(("I", "F")):
        notes.append("samples of more than 8 bits were scaled to 8")
        samples = np.asarray(image)
        if "transparency" in image.info:
            alpha = (samples != image.info["transparency"]).astype(np.uint8) * 255
        image = Image.fromarray(_to_8_bits(samples))
    elif image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("1", "L", "LA", "La") else "RGBA")
        alpha = np.asarray(image.getchannel("A"))
    mode = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
    if image.mode != mode:
        image = image.convert(mode)
    if profile:
        try:
            transform = _to_srgb(profile, mode)
            image = transform.apply(image) if transform else image
        except (ImageCms.PyCMSError, OSError, TypeError):
            notes.append("the ICC profile is unusable, so the colours are read as sRGB")
    if alpha is not None and alpha.min() == 255:
        alpha = None
    return Picture(np.asarray(image if image.mode == "RGB" else image.convert("RGB")), alpha, lossy)


def _to_8_bits(samples: np.ndarray) -> np.ndarray:
    peak = 1 if samples.dtype.kind == "f" else 65535
    if not (samples.min() >= 0 and samples.max() <= peak):
        raise ProxiqaError(f"its samples lie outside 0 to {peak}; save it with 8 or 16 bits")
    # The high byte, which is what Pillow keeps of 16-bit colour.
    return (np.rint(samples * 255) if peak == 1 else samples >> 8).astype(np.uint8)


@lru_cache(maxsize=8)
def _to_srgb(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """The conversion from ``profile``, or None for one of the many sRGB profiles, where it would only add rounding."""
    transform = ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    if mode == "RGB":
        ramp = np.arange(0, 256, 17, dtype=np.uint8)
        colours = np.stack(np.meshgrid(ramp, ramp, ramp), axis=-1).reshape(64, 64, 3)
        if np.abs(np.asarray(transform.apply(Image.fromarray(colours))).astype(int) - colours).max() <= 1:
            return None
    return transform
