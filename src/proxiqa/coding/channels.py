"""Between a picture and the three channels that a codec takes: transparency, grey, the profile and the metadata."""

from dataclasses import replace

import numpy as np
from PIL import Image, ImageStat

from proxiqa.coding.container import SideInformation
from proxiqa.errors import ProxiqaError
from proxiqa.io.images import Picture

_FILL_LEVELS = 4  # visible colours spread 2⁴ pixels, about a transform's block, into the transparent ones


def split(picture: Picture) -> tuple[np.ndarray, SideInformation]:
    """The H×W×3 uint8 pixels to code, in the picture's own colour space, and what is kept losslessly beside them."""
    rgb = picture.rgb_in(picture.profile)
    if picture.alpha is not None and not picture.alpha.all():
        rgb = np.asarray(_fill(Image.fromarray(np.dstack([rgb, picture.alpha])), _FILL_LEVELS))
    return rgb, _side_information(picture, rgb)


def split_exactly(picture: Picture) -> tuple[np.ndarray, SideInformation]:
    """:func:`split` for a lossless file, which keeps even the colours under fully transparent pixels."""
    rgb = picture.rgb_in(picture.profile)
    return rgb, _side_information(picture, rgb)


def _side_information(picture: Picture, rgb: np.ndarray) -> SideInformation:
    alpha = b"" if picture.alpha is None else np.diff(picture.alpha, axis=0, prepend=np.uint8(0)).tobytes()
    neutral = all(np.array_equal(rgb[..., 0], rgb[..., channel]) for channel in (1, 2))
    return SideInformation.of(alpha, picture.profile, picture.metadata, neutral=neutral, grey=picture.grey)


def join(rgb: np.ndarray, side: SideInformation) -> Picture:
    """The picture of decoded pixels."""
    picture = Picture(rgb, profile=side.profile(), metadata=side.metadata())
    if side.neutral:  # any colour is coding noise, which the mean of the channels removes
        grey = ((rgb.sum(axis=2, dtype=np.uint16, keepdims=True) + 1) // 3).astype(np.uint8)
        picture = replace(picture, samples=grey if side.grey else grey.repeat(3, axis=2))
    if "alpha" in side.chunks:
        rows = np.frombuffer(side.inflate("alpha", rgb[..., 0].size), np.uint8)
        if rows.size != rgb[..., 0].size:
            raise ProxiqaError("the file is damaged: its transparency has the wrong size")
        picture = replace(picture, alpha=rows.reshape(rgb.shape[:2]).cumsum(axis=0, dtype=np.uint8))
    return picture


def _fill(image: Image.Image, levels: int) -> Image.Image:
    """RGB from RGBA, with the fully transparent pixels made cheap to code: smooth near visible ones, and flat beyond.

    This is pull-push interpolation: each level of a pyramid of the visible pixels fills the holes of the level above.
    """
    rgb, visible = image.convert("RGB"), image.getchannel("A").point(lambda alpha: 255 if alpha else 0)
    if levels:
        coarse = Image.merge("RGBA", (*rgb.split(), visible)).reduce(2)  # which weights the colours by alpha
        background = _fill(coarse, levels - 1).resize(image.size, Image.Resampling.BILINEAR)
    else:
        background = Image.new("RGB", image.size, tuple(map(round, ImageStat.Stat(rgb, visible).mean)))
    return Image.composite(rgb, background, visible)
