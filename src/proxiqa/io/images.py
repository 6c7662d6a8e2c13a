"""Reading and writing image files.

Whatever comes in leaves as an upright, 8-bit sRGB :class:`Picture`, so all commands see the same pixels.
"""

import io
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageCms, UnidentifiedImageError
from torch import Tensor

from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io import decoders
from proxiqa.io.colour_spaces import Space, profile_space, profile_transform
from proxiqa.io.files import atomic_file, walk
from proxiqa.io.limits import MAX_PIXELS, check_size

SUFFIXES = frozenset(
    {".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".avif", ".tif", ".tiff", ".bmp"}
    | {".ppm", ".pgm", ".pbm", ".pnm", ".gif", ".jp2", ".j2k", ".heic", ".heif", ".hif", ".jxl", ".y4m"}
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
        picture = _normalise(decoders.decode(decoders.read_start(path), notes), notes)
    except UnidentifiedImageError:
        raise ProxiqaError(f"{path} is not an image in a known format ({', '.join(decoders.FORMATS)})") from None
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
    # Of an image that is opened but not yet loaded, the file says more than Pillow does.
    file = getattr(image, "fp", None) if getattr(image, "tile", None) and not image.tell() else None
    if file is not None and image.format not in ("JPEG", "MPO"):
        file.seek(0)
        picture = _normalise(decoders.decode(file.read(), notes), notes)
    else:
        picture = _normalise(decoders.from_pillow(image, notes), notes)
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
    return _normalise(decoders.decode(data, []), []).rgb


def _normalise(raster: decoders.Raster, notes: list[str]) -> Picture:
    if raster.peak > 255:
        notes.append(decoders.SCALED)
    samples = _upright(raster.samples, raster.orientation)
    alpha = _to_8_bits(samples[..., -1], raster.peak) if samples.shape[2] > len(raster.mode) else None
    rgb = np.ascontiguousarray(_to_srgb(samples[..., : len(raster.mode)], raster, notes))
    return Picture(rgb, None if alpha is None or alpha.min() == 255 else np.ascontiguousarray(alpha), raster.lossy)


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        samples = samples.transpose(1, 0, 2)
    return samples[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _to_8_bits(samples: np.ndarray, peak: int) -> np.ndarray:
    if peak == 255:
        return samples.astype(np.uint8, copy=False)
    return np.rint(np.linspace(0, 255, peak + 1)).astype(np.uint8).take(samples, mode="clip")


def _to_srgb(samples: np.ndarray, raster: decoders.Raster, notes: list[str]) -> np.ndarray:
    space, transform = raster.colour, None
    if isinstance(space, bytes):
        try:
            transform = profile_transform(space, raster.mode)
        except (ImageCms.PyCMSError, OSError, TypeError):
            notes.append("the ICC profile is unusable, so the colours are read as sRGB")
        # Pillow converts only 8 bits, which would crush the shadows of a linear or a wide space.
        space = profile_space(space) if transform and raster.peak > 255 else None
    if isinstance(space, Space) and raster.mode != "CMYK":
        return space.to_srgb(samples, raster.peak)
    pixels = _to_8_bits(samples, raster.peak)
    if raster.mode == "RGB" and transform is None:
        return pixels
    image = Image.frombytes(raster.mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    return np.asarray(transform.apply(image) if transform else image.convert("RGB"))
