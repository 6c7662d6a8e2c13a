"""What every metric knows about itself."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean
from typing import Any, Self

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, TooSmallError
from proxiqa.io.ranges import check_range
from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.forms import STILLS, Form, Images, round_to_8_bits, tensors_of
from proxiqa.metrics.frames import Frames
from proxiqa.runtime.devices import full_precision
from proxiqa.runtime.plugins import source_digest


class Metric(ABC):
    """A quality metric. Subclasses implement :meth:`score`; users call the object.

    Args:
        name: the column or key under which scores are reported.
        range: the lowest and the highest possible score; either may be infinite, and both are by default.
        higher_is_better: the direction of the scale.
        min_size: the least width and height that can be scored.
        share: the part of the distortion term that training gives this metric by default; MSE gets the rest.
    """

    #: Whether :meth:`differentiable_score` works, which ``proxy=direct`` needs.
    differentiable = False
    #: Whether :meth:`score` is tensor operations alone, which run where the images are and never wait for the host.
    on_device = False
    #: If not, it ignores the reference that it is given, and ``score`` takes a lone picture.
    needs_reference = True
    #: For the axis of a figure.
    unit = ""
    #: How luma and planes that it is given as tensors are coded.
    given = Convention()

    def __init__(
        self,
        name: str,
        range: Sequence[float] | None = None,
        higher_is_better: bool = True,
        min_size: int = 1,
        share: float = 0.6,
    ) -> None:
        try:
            self.low, self.high = (float(end) for end in ((-math.inf, math.inf) if range is None else range))
        except (TypeError, ValueError):
            self.low = self.high = math.nan
        if not self.low < self.high:
            raise ProxiqaError(f"the range of {name} must be [lowest, highest], not {range}")
        if not isinstance(higher_is_better, bool):
            raise ProxiqaError(f"higher_is_better of {name} must be true or false, not {higher_is_better!r}")
        self.name = str(name)
        self.higher_is_better = higher_is_better
        self.min_size = int(min_size)
        self.share = share

    @abstractmethod
    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N scores for two N×3×H×W batches that are already checked and rounded to 8 bits."""

    def differentiable_score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """The same scores, or nearly, with a gradient."""
        return self.score(reference, distorted)

    def score_frames(self, reference: Frames, distorted: Frames) -> Tensor:
        """:meth:`score` for what was read from files. A metric of luma or of planes takes a YUV file's own."""
        return self.score(reference.images(), distorted.images())

    def __call__(self, reference: Images, distorted: Images) -> Tensor:
        """Score N images or clips in [0, 1] as if they were saved: RGB, luma or planes. Gives N doubles on the CPU.

        A network's overshoot is clamped, and another scale such as 0 to 255 or −1 to 1 is refused.
        """
        form = Form.of(reference, distorted, self.given)
        for original, version in zip(tensors_of(reference), tensors_of(distorted)):
            check_range(original, "the reference", allow="ringing")
            check_range(version, "the distorted image", reference=original)
        scores = self.refuse_nan(self.label(form.pack(reference), form.pack(distorted), form))
        if not form.clip:
            return scores
        return scores.new_tensor([self.pool(clip.tolist()) for clip in scores.split(form.clip)])

    def label(self, reference: Tensor, distorted: Tensor, form: Form = STILLS) -> Tensor:
        """Each packed frame's score, for training: finite values are clamped, and where the metric fails it is NaN."""
        if not (reference.isfinite().all() and distorted.isfinite().all()):
            raise ProxiqaError(f"{self.name} cannot score an image with NaN or infinite values")
        self.check_size(reference.shape[3], reference.shape[2])
        if form == STILLS:
            return self._score_safely(self.score, round_to_8_bits(reference), round_to_8_bits(distorted))
        return self.label_frames(form.frames(reference), form.frames(distorted))

    def label_frames(self, reference: Frames, distorted: Frames) -> Tensor:
        return self._score_safely(self.score_frames, reference, distorted)

    def _score_safely(self, score: Callable[..., Any], reference: Tensor | Frames, distorted: object) -> Tensor:
        device = torch.device(reference.device)
        # The switches of `full_precision` are the whole process's, so a thread that labels on the CPU leaves them be.
        with torch.no_grad(), torch.autocast("cpu", enabled=False) if device.type == "cpu" else full_precision(device):
            scores = torch.as_tensor(score(reference, distorted)).cpu().double().flatten()
        if len(scores) != len(reference):
            raise ProxiqaError(f"the metric {self.name} must give one number an image, but gave {scores.tolist()}")
        return scores

    def refuse_nan(self, scores: Tensor) -> Tensor:
        if scores.isnan().any():
            raise ProxiqaError(f"the metric {self.name} must give one number an image, but gave {scores.tolist()}")
        return scores

    def worst_of(self, scores: Iterable[float]) -> float:
        return min(scores) if self.higher_is_better else max(scores)

    def check_size(self, width: int, height: int) -> None:
        if min(width, height) < self.min_size:
            raise TooSmallError(
                f"{width}×{height} is too small for {self.name}, which needs {self.min_size} pixels a side"
            )

    def can_score(self, width: int, height: int) -> bool:
        try:
            self.check_size(width, height)
        except ProxiqaError:
            return False
        return True

    def check_available(self) -> None:  # noqa: B027
        """Raise ``UnavailableError`` if this machine lacks what the metric needs."""

    def blind(self, reference: Tensor) -> Tensor:
        """N booleans: the references against which the score ignores damage, and so means nothing."""
        return torch.zeros(len(reference), dtype=torch.bool, device=reference.device)

    def for_crops(self, size: int) -> "Metric":
        """The variant that labels square training crops. Most metrics are their own."""
        return self.unclipped()

    def unclipped(self) -> "Metric":
        """The variant for BD-rates and labels, which must go on rising where the published score stops."""
        return self

    def in_colour(self, **colour: Any) -> Self:
        """The variant with another ``matrix``, ``range`` or ``depth`` of the YCbCr that it is given, or makes."""
        variant = copy.copy(self)
        variant.given = self.given.but(colour)
        return variant

    @property
    def conditions(self) -> str:
        """What a report must say so that the scores can be repeated."""
        return "RGB, 8 bits"

    def mean(self, scores: Sequence[float]) -> float:
        """The score of a set of images."""
        return fmean(scores)

    def pool(self, scores: Sequence[float]) -> float:
        """The score of a clip, from its frames'."""
        return self.mean(scores)

    @property
    def best(self) -> float:
        return self.high if self.higher_is_better else self.low

    def identity(self) -> str:
        """Text that changes whenever the scores might, for use in a cache key."""
        settings = {key: value for key, value in vars(self).items() if isinstance(value, str | int | float | list)}
        return f"{type(self).__qualname__} {source_digest(type(self))} {sorted(settings.items())} {self.conditions}"
