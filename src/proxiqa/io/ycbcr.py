"""How RGB becomes YCbCr: the matrix, the range and the depth (ITU-T H.273)."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from proxiqa.errors import ProxiqaError

_KR_KB = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}
#: What a user may choose.
CHOICES: dict[str, tuple[Any, ...]] = {"matrix": tuple(_KR_KB), "range": ("limited", "full"), "depth": (8, 10)}


class Convention(NamedTuple):
    """The default is what FFmpeg's ``format=yuv444p`` makes of RGB."""

    matrix: str = "bt601"
    range: str = "limited"
    depth: int = 8

    def but(self, choices: Mapping[str, Any] | None) -> Self:
        """With a user's choices in place of its own."""
        if not isinstance(choices := choices or {}, Mapping) or choices.keys() - CHOICES.keys():
            raise ProxiqaError(f"a colour convention has the keys {', '.join(CHOICES)}, not {choices}")
        for key, value in choices.items():
            if value not in CHOICES[key]:
                raise ProxiqaError(f"the {key} must be {' or '.join(map(str, CHOICES[key]))}, not {value!r}")
        return self._replace(**choices)

    def __str__(self) -> str:
        return f"BT.{self.matrix[2:]}, {self.range} range, {self.depth} bits"

    def weights(self) -> list[list[float]]:
        """The rows that take RGB in [0, 1] to the code values of Y, Cb and Cr, before their offsets."""
        red, blue = _KR_KB[self.matrix]
        green = 1 - red - blue
        luma, chroma = (2**self.depth - 1 if self.range == "full" else span << self.depth - 8 for span in (219, 224))
        return [
            [luma * each for each in (red, green, blue)],
            [chroma * each / (2 - 2 * blue) for each in (-red, -green, 1 - blue)],
            [chroma * each / (2 - 2 * red) for each in (1 - red, -green, -blue)],
        ]

    def inverse_weights(self) -> list[list[float]]:
        """The rows that take those values back to R, G and B."""
        (red, blue), rows = _KR_KB[self.matrix], self.weights()
        luma, of_cb, of_cr = 1 / sum(rows[0]), (1 - blue) / rows[1][2], (1 - red) / rows[2][0]
        green = 1 - red - blue
        return [[luma, 0, of_cr], [luma, -of_cb * blue / green, -of_cr * red / green], [luma, of_cb, 0]]

    def offsets(self) -> list[int]:
        return [each << self.depth - 8 for each in (0 if self.range == "full" else 16, 128, 128)]

    def convert(self, rgb: Any) -> Any:
        """An ffmpeg-python stream of RGB as 4:4:4 planes."""
        scaled = rgb.filter("scale", out_color_matrix=self.matrix, out_range=self.range)
        return scaled.filter("format", "yuv444p" if self.depth == 8 else f"yuv444p{self.depth}le")
