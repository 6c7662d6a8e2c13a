"""The block weights of an image or a video, as a table, an array and a heat map."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from tqdm import tqdm

from proxiqa.io.files import atomic_file
from proxiqa.io.images import to_tensor
from proxiqa.reports.figures import literal, save_figure
from proxiqa.reports.tables import write_csv
from proxiqa.sensitivity.clips import clips
from proxiqa.sensitivity.weighers import Weigher


def _weigh(path: Path, weigher: Weigher) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Each frame, its weights and the side of their blocks."""
    before = None
    for clip in clips(path):
        frames = to_tensor(clip)
        weights = weigher(frames[None], before)
        before = frames[-1:].clone()
        yield from ((frame, values, weights.block) for frame, values in zip(clip, weights.values.numpy()))


def write_map(source: Path, weigher: Weigher, title: str, table: Path, heat_map: Path) -> tuple[int, ...]:
    """Write CSV or ``.npy``, and the first frame's heat map. Returns frames, rows, columns and the blocks' side."""
    weighed = _weigh(source, weigher)
    picture, first, block = next(weighed)
    count = 0

    def frames() -> Iterator[np.ndarray]:
        nonlocal count
        for values in tqdm(chain([first], (values for _, values, _ in weighed)), unit="frame", delay=1):
            count += 1
            yield values

    if table.suffix.lower() == ".npy":
        with atomic_file(table) as file:
            # NumPy pads its header so that the first axis can grow, which lets the frames be written as they come.
            header = {"descr": "<f4", "fortran_order": False, "shape": (0, *first.shape)}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(values.astype("<f4").tobytes() for values in frames())
            file.seek(0)
            np.lib.format.write_array_header_1_0(file, {**header, "shape": (count, *first.shape)})
    else:
        rows = (
            [frame, column * block, row * block, block, float(weight)]
            for frame, values in enumerate(frames())
            for (row, column), weight in np.ndenumerate(values)
        )
        write_csv(table, ["frame", "x", "y", "size", "weight"], rows)
    save_figure(_heat_map(picture, first, block, title), heat_map)
    return count, *first.shape, block


def _heat_map(picture: np.ndarray, weights: np.ndarray, block: int, title: str) -> Figure:
    height, width = picture.shape[:2]
    figure = Figure(figsize=(9, min(max(7.6 * height / width, 2), 12) + 0.5), layout="constrained")
    axes = figure.subplots()
    step = max(height, width) // 2000 + 1
    axes.imshow(picture[::step, ::step].mean(axis=2), cmap="gray", vmin=0, vmax=255, extent=(0, width, height, 0))
    extent = (0, weights.shape[1] * block, weights.shape[0] * block, 0)
    scale = LogNorm(weights.min() / 1.01, weights.max() * 1.01)
    shown = axes.imshow(weights, cmap="inferno", norm=scale, alpha=0.55, extent=extent, interpolation="nearest")
    axes.set(xlim=(0, width), ylim=(height, 0), title=literal(title))
    bar = figure.colorbar(
        shown,
        label="weight of squared error",
        ticks=LogLocator(subs=(1, 2, 3, 5, 7)),
        format=StrMethodFormatter("{x:g}"),
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return figure
