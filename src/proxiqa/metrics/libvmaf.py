"""Running libvmaf: a whole batch of stills or of clips through one FFmpeg process."""

import copy
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import ProxiqaError, TooSmallError
from proxiqa.io.ffmpeg import Workspace, lacking, merge_outputs, require, version, workspace
from proxiqa.io.images import to_pixels
from proxiqa.io.kept_ffmpeg import filter_log
from proxiqa.io.ycbcr import Convention
from proxiqa.io.yuv import Layout
from proxiqa.metrics.colour import luma
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.planar import YcbcrMetric

# VIF takes a variance of luma under 2 for no signal, and so do VMAF's other features in effect.
_FLAT_BLOCK, _FLAT_VARIANCE, _LEAST_DETAIL = 16, 2, 0.02
_MOST_CROP_PIXELS = 1 << 21  # in a batch; for more, starting FFmpeg is a small part of the work
_MOST_SHARED_PIXELS = 1 << 23  # in a frame; a model takes up to 65 bytes a pixel, so for more they run one by one
_MOST_CLIPS = 16  # in a process, which has two threads for each
_TRIAL = Frames(np.zeros((1, 80, 216, 3), np.uint8))  # a batch that every model can score


class LibvmafMetric(YcbcrMetric):
    """A score that libvmaf logs under ``key`` when it is given ``model`` or ``feature``."""

    key: str
    model = ""
    feature = ""
    #: The content of the file ``KEY.json``, if ``model`` names that.
    file = b""
    #: The least side of a chroma plane, under which libvmaf crashes.
    least_chroma = 0

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self.score_frames(Frames(to_pixels(reference)), Frames(to_pixels(distorted)))

    def score_frames(self, reference: Frames, distorted: Frames) -> Tensor:
        return run_libvmaf([self], reference, distorted)[0]

    def check_available(self) -> None:
        self.score_frames(_TRIAL, _TRIAL)

    def blind(self, reference: Tensor) -> Tensor:
        """A reference that is flat nearly everywhere: any noise on it scores as well as no noise."""
        blocks = F.unfold(luma(reference.float()), _FLAT_BLOCK, stride=_FLAT_BLOCK)
        return (blocks.var(dim=1) > _FLAT_VARIANCE).float().mean(dim=1) < _LEAST_DETAIL

    def unclipped(self) -> Self:
        variant = copy.copy(self)
        variant.low, variant.high = -math.inf, math.inf
        return variant

    def clip(self, scores: Tensor) -> Tensor:
        """As libvmaf does to a model's scores, unless it is told not to."""
        return scores.clamp(self.low, self.high) if self.model else scores

    @property
    def conditions(self) -> str:
        return super().conditions + (", not clipped at 100" if self.model and math.isinf(self.high) else "")

    def identity(self) -> str:
        return f"{super().identity()} {version()}"


def shared_runs(
    metrics: Sequence[LibvmafMetric], width: int, height: int, layout: Layout | None
) -> list[list[LibvmafMetric]]:
    """The metrics that one libvmaf filter can compute together, on frames of RGB or in a ``layout``."""
    for metric in metrics:
        if layout and min(chroma := layout.shapes(width, height)[-1]) < metric.least_chroma:
            raise TooSmallError(
                f"chroma planes of {chroma[1]}×{chroma[0]} are too small for {metric.name}, "
                f"which needs {metric.least_chroma} samples a side"
            )
    # Of two extractors of one feature libvmaf keeps the first, whatever their options, so features run alone.
    models = [metric for metric in metrics if metric.model and width * height <= _MOST_SHARED_PIXELS]
    conventions = [None if layout else metric.convention for metric in models]
    runs = [[each for each, own in zip(models, conventions) if own == shared] for shared in set(conventions)]
    return runs + [[metric] for metric in metrics if metric not in models]


def filter_options(metrics: Sequence[LibvmafMetric], motion: bool) -> dict[str, str]:
    """Without ``motion``, the change from one image of a batch to the next does not count as such."""
    require("libvmaf", "filters")
    still = "" if motion else ":motion.motion_force_zero=true:float_motion.motion_force_zero=true"
    models = [f"{metric.model}:name={metric.key}:disable_clip=true{still}" for metric in metrics if metric.model]
    features = "|".join(metric.feature for metric in metrics if metric.feature)
    return {"model": "|".join(models), **({"feature": features} if features else {})}


@contextmanager
def libvmaf_workspace(metrics: Sequence[LibvmafMetric]) -> Iterator[Workspace]:
    """One that holds the metrics' model files, and in which a missing model gets its own message."""
    with workspace() as space:
        for metric in metrics:
            if metric.file:
                (space.folder / f"{metric.key}.json").write_bytes(metric.file)
        try:
            yield space
        except ProxiqaError as error:
            if missing := re.search(r"(?:model with version: |built-in model: \")([\w.]+)", str(error)):
                raise lacking(f"the model {missing[1]}") from error
            raise


def run_libvmaf(metrics: Sequence[LibvmafMetric], reference: Frames, distorted: Frames) -> list[Tensor]:
    """Each metric's N scores, for frames that are large enough for all of them."""
    runs = shared_runs(
        metrics, reference.rgb.shape[2], reference.rgb.shape[1], reference.yuv.layout if reference.yuv else None
    )
    scores: dict[LibvmafMetric, Tensor] = {}
    for run in runs:
        scores.update(zip(run, read_log(run, [metric.key for metric in run], reference, distorted)))
    return [metric.clip(scores[metric]) for metric in metrics]


def read_log(
    metrics: Sequence[LibvmafMetric], keys: Sequence[str], reference: Frames, distorted: Frames
) -> list[Tensor]:
    """The N values that one filter with all of ``metrics`` logs under each of ``keys``."""
    options = {"log_fmt": "json", **filter_options(metrics, motion=bool(reference.clip))}
    frames, plain = None, not (reference.yuv or reference.clip or any(metric.file for metric in metrics))
    if plain and len(reference) > 1 and reference.rgb.size <= 3 * _MOST_CROP_PIXELS:
        frames = _frames_from_kept(options, metrics[0].convention, reference.rgb, distorted.rgb)
    try:
        frames = frames or _frames_from_new(options, metrics, reference, distorted)
        rows = [[float(frame["metrics"][key]) for frame in frames] for key in keys]
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise ProxiqaError(f"FFmpeg's libvmaf left no readable scores ({error!r})") from error
    if len(frames) != len(reference):
        raise ProxiqaError(f"FFmpeg's libvmaf scored {len(frames)} of {len(reference)} images")
    return [torch.tensor(row, dtype=torch.float64) for row in rows]


def _frames_from_kept(
    options: dict[str, str], convention: Convention, reference: np.ndarray, distorted: np.ndarray
) -> list[Any] | None:
    log = filter_log(
        "libvmaf", {**options, "log_path": "/dev/stdout"}, convention, distorted, reference, ending=b"\n}\n"
    )
    with suppress(ValueError, KeyError):
        if log and len(frames := json.loads(log)["frames"][1:]) == len(reference):
            return frames
    return None


def _video(space: Workspace, name: str, frames: Frames, convention: Convention) -> Any:
    if (yuv := frames.yuv) is None:
        return convention.convert(space.frames(name, frames.rgb))
    # FFmpeg takes luma alone for full range, and squeezes it.
    return (yuv.with_chroma() if yuv.layout.chroma == "mono" and not yuv.layout.full_range else yuv).stream(space, name)


def _frames_from_new(
    options: dict[str, str], metrics: Sequence[LibvmafMetric], reference: Frames, distorted: Frames
) -> list[Any]:
    """Each clip has a filter of its own, so that no motion passes from one to the next."""
    pairs = list(zip(distorted, reference)) if reference.clip else [(distorted, reference)]  # in the filter's order
    logged = []
    for first in range(0, len(pairs), _MOST_CLIPS):
        with libvmaf_workspace(metrics) as space:
            outputs = []
            for number, pair in enumerate(pairs[first : first + _MOST_CLIPS]):
                videos = [_video(space, f"{number}-{side}", pair[side], metrics[0].convention) for side in (0, 1)]
                graph = space.join(videos, "libvmaf", log_path=f"{number}.json", **options)
                outputs.append(graph.output(f"{number}.null", format="null"))
            space.run(merge_outputs(*outputs), megapixels=reference.rgb.size / 3e6)
            for number in range(len(outputs)):
                logged += json.loads((space.folder / f"{number}.json").read_bytes())["frames"]
    return logged
