"""What tuning needs from a format."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxiqa.errors import ProxiqaError
from proxiqa.io.images import Picture
from proxiqa.tuning.objective import Objective
from proxiqa.tuning.search import Dial


@dataclass(frozen=True)
class Job:
    """One picture's tuning, from a plain file of about the right size."""

    objective: Objective
    #: The plain encoder's setting, and its draft.
    quality: float
    draft: bytes
    #: Of a draft: about the logarithm of its finished file's size over the right one.
    excess: Callable[[bytes], float]
    #: The file's own metric, less what its size is worth. Higher is better.
    worth: Callable[[bytes], float]
    #: Called after each step.
    tick: Callable[[], object]


class Encoder(ABC):
    """A format's encoder for one picture. Its files are *bare*, without transparency, profile or metadata.

    Args:
        picture: what :meth:`dress` takes those from.
        rgb: the H×W×3 uint8 pixels to code, in the picture's own colours.
        metric: the name of what is tuned for, which chooses the plain encoder's tuning.
    """

    name: str
    #: The steps of tuning at each effort.
    steps: tuple[int, ...]
    most_side: int
    most_pixels = 50_000_000
    has_alpha = True
    #: The squared error's part of the objective, which guards against gaming.
    pixel_share: float
    #: Of the search for the last file: how many it makes, and half of the window in log size that ends it.
    tries: int
    tolerance: float

    @classmethod
    def check(cls, picture: Picture) -> None:
        height, width = picture.samples.shape[:2]
        if width * height > cls.most_pixels or max(width, height) > cls.most_side:
            raise ProxiqaError(
                f"{width}×{height} is over the limit for {cls.name} files of {cls.most_pixels // 10**6} megapixels "
                f"and {cls.most_side} pixels a side"
            )
        if picture.alpha is not None and not cls.has_alpha:
            raise ProxiqaError(f"{cls.name} would lose the picture's transparency; write AVIF, or flatten it first")

    def __init__(self, picture: Picture, rgb: np.ndarray, metric: str, effort: int) -> None:
        self.picture, self.rgb, self.metric, self.effort = picture, rgb, metric, effort
        self.grey = picture.profile is None and all(np.array_equal(rgb[..., 0], rgb[..., at]) for at in (1, 2))
        #: The chroma layouts to choose from: True is 4:2:0.
        self.layouts = (False,) if self.grey else (True, False)

    @abstractmethod
    def plain(self, subsampled: bool, draft: bool = False) -> Dial:
        """The encoder as it is, by quality from 0 to 100. A draft is faster, and a little larger."""

    @abstractmethod
    def tune(self, job: Job, subsampled: bool) -> tuple[Dial, float]:
        """The tuned encoder, and its setting that comes nearest to the goal."""

    @abstractmethod
    def dress(self, file: bytes) -> bytes:
        """The whole file, which is longer by the same number of bytes for each."""
