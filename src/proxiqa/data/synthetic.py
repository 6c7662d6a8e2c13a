"""Drawn training crops: text, shapes, gradients and one-pixel patterns, which photos lack."""

import string
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_FONTS = (
    "DejaVuSans",
    "DejaVuSans-Bold",
    "DejaVuSansMono",
    "DejaVuSerif",
    "DejaVuSerif-Italic",
    "STIXGeneral",
    "cmss10",
)
_LETTERS = list(string.ascii_lowercase * 4 + string.ascii_uppercase + string.digits + ".,:-()" + " " * 26)


def drawn(random: np.random.Generator, side: int) -> np.ndarray:
    """A ``side``×``side``×3 picture that depends on ``random`` alone. Some are only their background."""
    picture = Image.fromarray(_background(random, side))
    for _ in range(random.integers(5)):
        (_shapes, _text, _pattern)[random.choice(3, p=(0.35, 0.5, 0.15))](random, picture)
    return np.asarray(picture)


def _colour(random: np.random.Generator) -> tuple[int, int, int]:
    """White, black, a grey, a corner of the colour cube or any colour."""
    choices = (
        [255] * 3,
        [0] * 3,
        [random.integers(256)] * 3,
        255 * random.integers(2, size=3),
        random.integers(256, size=3),
    )
    red, green, blue = map(int, choices[random.choice(5, p=(0.2, 0.15, 0.15, 0.2, 0.3))])
    return red, green, blue


def _background(random: np.random.Generator, side: int) -> np.ndarray:
    first, second = np.array(_colour(random)), np.array(_colour(random))
    rows, columns = np.mgrid[:side, :side] / side - random.uniform(-1, 2, (2, 1, 1))
    way = np.hypot(rows, columns)
    way = (way - way.min()) / np.ptp(way) * random.random() * (random.random() < 0.4)
    return (first + (second - first) * way[..., None]).round().astype(np.uint8)


@cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # for the fonts that it carries

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf")
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def _text(random: np.random.Generator, picture: Image.Image) -> None:
    size = int(8 * 6 ** (random.random() ** 1.5))
    font, ink = _font(_FONTS[random.integers(len(_FONTS))], size), _colour(random)
    draw = ImageDraw.Draw(picture)
    draw.fontmode = "L" if random.random() < 0.8 else "1"
    left, top = random.integers(-picture.width // 4, picture.width * 3 // 4, 2).tolist()
    for row in range(top, picture.height, round(size * random.uniform(1.1, 1.8)))[: random.integers(1, 9)]:
        draw.text((left, row), "".join(random.choice(_LETTERS, 2 * (picture.width - left) // size)), ink, font)


def _shapes(random: np.random.Generator, picture: Image.Image) -> None:
    zoom = int(random.choice((1, 3)))  # drawing large and shrinking smooths the edges
    for _ in range(random.integers(1, 5)):
        mask = Image.new("L", (zoom * picture.width, zoom * picture.height))
        draw = ImageDraw.Draw(mask)
        corners = random.integers(-mask.width // 4, mask.width * 5 // 4, (3, 2))
        box, width = np.sort(corners[:2], axis=0).ravel().tolist(), zoom * int(random.integers(1, 4))
        kind, fill = random.integers(4), 255 * int(random.integers(2))
        if kind == 0:
            draw.line(corners.ravel().tolist(), 255, width)
        else:
            (draw.ellipse if kind == 1 else draw.rectangle)(box, fill, 255, width)
        picture.paste(_colour(random), mask=mask.reduce(zoom))


def _pattern(random: np.random.Generator, picture: Image.Image) -> None:
    """A patch of a repeated two-colour tile, such as a checkerboard or a dither, or of noise."""
    height, width = random.integers(8, picture.width // 3 + 9, 2)
    if random.random() < 0.25:
        patch = random.integers(256, size=(height, width, 3))
    else:
        tile = np.array([_colour(random), _colour(random)])[random.integers(2, size=random.integers(1, 5, 2))]
        patch = np.tile(tile, (height, width, 1))[:height, :width]
    left, top = random.integers(picture.width, size=2).tolist()
    picture.paste(Image.fromarray(patch.astype(np.uint8)), (left, top))
