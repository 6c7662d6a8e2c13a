"""VMAF and VIF from libvmaf: a whole batch through one FFmpeg process, each image scored as a still."""

import json
from collections.abc import Sequence
from functools import cached_property

import ffmpeg
import numpy as np
import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.io.ffmpeg import require, version, workspace
from proxiqa.io.images import to_pixels
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import luma

_MIN_SIZE = 33  # libvmaf crashes at 16 pixels and is unreliable up to 32


class LibvmafMetric(Metric):
    """A score that libvmaf logs under ``key`` when it is given ``model`` or ``feature``."""

    key: str
    model = ""
    feature = ""

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return run_libvmaf([self], to_pixels(reference), to_pixels(distorted))[0]

    def identity(self) -> str:
        return f"{super().identity()} {version()}"


def run_libvmaf(metrics: Sequence[LibvmafMetric], reference: np.ndarray, distorted: np.ndarray) -> list[Tensor]:
    """Each metric's scores for two N×H×W×3 uint8 batches, which must be large enough for all of them."""
    require("libvmaf", "filters")
    options = {"model": "|".join(metric.model for metric in metrics if metric.model)}
    if features := "|".join(metric.feature for metric in metrics if metric.feature):
        options["feature"] = features
    with workspace() as space:
        videos = [
            space.frames(name, frames).filter("format", "yuv444p")
            for name, frames in (("distorted", distorted), ("reference", reference))  # the order that the filter takes
        ]
        graph = ffmpeg.filter(videos, "libvmaf", log_fmt="json", log_path="scores.json", **options)
        space.run(graph.output("-", format="null"), megapixels=reference.size / 3e6)
        try:
            frames = json.loads((space.folder / "scores.json").read_bytes())["frames"]
            rows = [[float(frame["metrics"][metric.key]) for frame in frames] for metric in metrics]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ProxiqaError(f"FFmpeg's libvmaf left no readable scores ({error!r})") from error
    if len(frames) != len(reference):
        raise ProxiqaError(f"FFmpeg's libvmaf scored {len(frames)} of {len(reference)} images")
    return [torch.tensor(row, dtype=torch.float64) for row in rows]


def _still_model(model: str, key: str) -> str:
    # Without the last option, libvmaf reads the change from one image of the batch to the next as motion.
    return f"version={model}:name={key}:motion.motion_force_zero=true"


class Vmaf(LibvmafMetric):
    """VMAF v0.6.1 of luma or, with ``neg``, its variant that gives no reward for sharpening."""

    differentiable = True

    def __init__(self, neg: bool = False, share: float = 0.25) -> None:
        super().__init__("vmaf_neg" if neg else "vmaf", (0, 100), min_size=_MIN_SIZE, share=share)
        self.neg = neg
        self.key = self.name
        self.model = _still_model("vmaf_v0.6.1neg" if neg else "vmaf_v0.6.1", self.key)

    @cached_property
    def _network(self) -> nn.Module:
        from vmaf_torch import VMAF  # slow to import, and only proxy=direct needs it

        return VMAF(enable_motion=False, NEG=self.neg).requires_grad_(False)

    def differentiable_score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self._network.to(reference.device)(luma(reference), luma(distorted)).flatten().clamp(max=100)


class VmafV1(LibvmafMetric):
    """VMAF v1 for a 1080p screen at three picture heights. It also looks at chroma and banding."""

    _LONG_SIDE = 216

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("vmaf_v1", (0, 100), min_size=80, share=share)
        self.key = self.name
        self.model = _still_model("vmaf_v1.0.16_3d0h", self.key)

    def check_size(self, width: int, height: int) -> None:
        if max(width, height) < self._LONG_SIDE or min(width, height) < self.min_size:
            raise ProxiqaError(
                f"{width}×{height} is too small for {self.name}, "
                f"which needs {self._LONG_SIDE} pixels on one side and {self.min_size} on the other"
            )


class Vif(LibvmafMetric):
    """Visual information fidelity of luma (Sheikh and Bovik 2006) in the pixel domain, over libvmaf's four scales."""

    key = "integer_vif"
    feature = "name=vif:debug=true"  # the total over the scales is logged only with this option

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("vif", (0, 1), min_size=_MIN_SIZE, share=share)
