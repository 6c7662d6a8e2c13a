"""Each frame's scores for two videos. FFmpeg computes what it can in one pass, and the rest follow in a second."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from proxiqa.errors import ProxiqaError
from proxiqa.io.ffmpeg import Workspace, merge_outputs, streamed
from proxiqa.io.video import raw_frames
from proxiqa.io.video_pair import VideoPair
from proxiqa.io.yuv import Yuv
from proxiqa.metrics.base import Metric
from proxiqa.metrics.blend import Blend
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.libvmaf import LibvmafMetric, filter_options, libvmaf_workspace, shared_runs
from proxiqa.metrics.psnr import PlanePsnr
from proxiqa.metrics.selection import score_pixels
from proxiqa.metrics.weighted_psnr import WeightedPsnr
from proxiqa.runtime.processes import cores

#: The keys of the psnr filter in a frame's metadata. The xpsnr filter is not used: it misreads padded 10-bit frames.
_PSNR_KEYS = {"yuv": "psnr_avg", "y": "psnr.y", "cb": "psnr.u", "cr": "psnr.v"}
_MOST_THREADS = 8  # each of libvmaf's holds frames and buffers of its own
_PROGRESS_BYTES = 256  # about one of FFmpeg's reports

Scores = dict[Metric, list[float]]


def score_videos(metrics: Sequence[Metric], pair: VideoPair, device: str = "cpu") -> dict[str, list[float]]:
    plain = list(_parts(metrics))
    for metric in plain:
        metric.check_size(pair.width, pair.height)
        if metric.name in ("psnr_cb", "psnr_cr") and pair.layout.chroma == "mono":
            raise ProxiqaError(f"{metric.name} cannot score files that have no chroma")
    count, scores = _by_ffmpeg(plain, pair)
    if others := [metric for metric in plain if metric not in scores]:
        scores |= {metric: [] for metric in others}
        earlier = None
        for frames in tqdm(_frame_pairs(pair), "frames", count, delay=2, leave=False):
            for metric in others:
                looks_back = isinstance(metric, WeightedPsnr)
                reference, distorted = map(_clip, zip(earlier, frames)) if earlier and looks_back else frames
                scores[metric].append(score_pixels([metric], reference, distorted, device=device)[metric.name][-1])
            earlier = frames
    if any(len(own) != count for own in scores.values()):
        names = " or ".join(str(video.path) for video in pair.videos)
        raise ProxiqaError(f"{names} changes its size or its format midway")
    return {metric.name: _of(metric, scores) for metric in metrics}


def _parts(metrics: Sequence[Metric]) -> Iterator[Metric]:
    for metric in metrics:
        yield from _parts(metric.parts) if isinstance(metric, Blend) else [metric]


def _of(metric: Metric, scores: Scores) -> list[float]:
    if isinstance(metric, Blend):
        return np.average([_of(part, scores) for part in metric.parts], axis=0, weights=metric.weights).tolist()
    return scores[metric]


def _by_ffmpeg(metrics: Sequence[Metric], pair: VideoPair) -> tuple[int, Scores]:
    """The number of frames, and the scores of the metrics that it has."""
    of_libvmaf = [metric for metric in metrics if isinstance(metric, LibvmafMetric)]
    of_psnr = [metric for metric in metrics if isinstance(metric, PlanePsnr)]
    runs = shared_runs(of_libvmaf, pair.width, pair.height, pair.layout)
    remarks: list[str] = []
    with libvmaf_workspace(of_libvmaf) as space:
        graph = _graph(pair, runs, bool(of_psnr)).global_args("-progress", "pipe:1")
        progress = tqdm(desc="frames", delay=2, leave=False)
        with progress, streamed(graph, "FFmpeg", remarks, space.folder) as read:
            while report := read(_PROGRESS_BYTES):
                if done := re.findall(rb"(?m)^frame=(\d+)\n", report):
                    progress.update(int(done[-1]) - progress.n)
        count = pair.count_frames(space.folder, remarks)
        scores: Scores = {
            each: _metadata(space.folder / "psnr", f"lavfi.psnr.{_PSNR_KEYS[each.planes]}") for each in of_psnr
        }
        for number, run in enumerate(runs):
            scores |= {metric: _logged(space.folder / f"{number}.csv", metric) for metric in run}
    return count, scores


def _graph(pair: VideoPair, runs: list[list[LibvmafMetric]], psnr: bool) -> Any:
    sources = [video.stream().filter_multi_output("split") for video in pair.videos]
    outputs = [pair.timing(source[f"times {side}"], side) for side, source in enumerate(sources)]
    reference, distorted = (
        pair.planes(source[f"planes {side}"], side).filter_multi_output("split") for side, source in enumerate(sources)
    )
    ends = []
    for number, run in enumerate(runs):
        options = {"log_fmt": "csv", "log_path": f"{number}.csv", "n_threads": min(cores(), _MOST_THREADS)}
        inputs = [distorted[str(number)], reference[str(number)]]
        ends.append(Workspace.join(inputs, "libvmaf", shortest=1, **options, **filter_options(run, motion=True)))
    if psnr:
        compared = Workspace.join([distorted["psnr"], reference["psnr"]], "psnr", shortest=1)
        ends.append(compared.filter("metadata", "print", file="psnr"))
    nulls = (end.output(f"{number}.null", format="null", fps_mode="passthrough") for number, end in enumerate(ends))
    return merge_outputs(*outputs, *nulls)


def _logged(path: Path, metric: LibvmafMetric) -> list[float]:
    try:
        with path.open(newline="") as file:
            scores = [float(row[metric.key]) for row in csv.DictReader(file)]
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise ProxiqaError(f"FFmpeg's libvmaf left no readable scores ({error!r})") from error
    return metric.clip(torch.tensor(scores, dtype=torch.float64)).tolist()


def _metadata(path: Path, key: str) -> list[float]:
    with path.open() as file:
        return [float(line.partition("=")[2]) for line in file if line.startswith(f"{key}=")]


def _clip(frames: Sequence[Frames]) -> Frames:
    planes = [each.yuv for each in frames if each.yuv]
    yuv = replace(planes[0], samples=np.concatenate([each.samples for each in planes]))
    return Frames(np.concatenate([each.rgb for each in frames]), yuv, len(frames))


def _frame_pairs(pair: VideoPair) -> Iterator[tuple[Frames, Frames]]:
    def frames(side: int, stack: ExitStack) -> Iterator[Frames]:
        size = pair.layout.frame_bytes(pair.width, pair.height)
        planes = raw_frames(pair.planes(pair.videos[side].stream(), side), pair.layout.pixel_format, size)
        pixels = raw_frames(pair.rgb(side), "rgb24", 3 * pair.width * pair.height)
        for samples, rgb in zip(*(stack.enter_context(closing(each)) for each in (planes, pixels))):
            yuv = Yuv(np.frombuffer(samples, pair.layout.dtype)[None], pair.width, pair.height, pair.layout)
            yield Frames(np.frombuffer(rgb, np.uint8).reshape(1, pair.height, pair.width, 3), yuv, clip=1)

    with ExitStack() as stack:
        yield from zip(frames(0, stack), frames(1, stack))
