"""One intra frame from libaom or x265, ready for a HEIF box. Planes are full-range BT.601, in 8-bit levels from 0."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from proxiqa.io.ffmpeg import Workspace, require, workspace
from proxiqa.io.heif import CodedFrame
from proxiqa.io.signals import find_box

_SLOWNESS = 300  # an encoder may take this many times longer over a pixel than a filter does
_SAMPLE_ENTRY = 78  # bytes of an MP4 file's visual sample entry, before its boxes
_AV1_FIELDS = 4  # bytes of av1C; the rest repeats the payload's sequence header
_LEAST_HEVC_SIDE, _QP_RANGE = 64, 51
_SIGNALS = {"color_range": "pc", "colorspace": "smpte170m"}


def _source(space: Workspace, planes: Sequence[np.ndarray], depth: int) -> Any:
    peak, (height, width) = 2**depth - 1, planes[0].shape
    codes = (
        np.rint(plane * (peak / 255) + (2 ** (depth - 1) - 128 * peak / 255) * bool(number)).clip(0, peak)
        for number, plane in enumerate(planes)
    )
    frame = b"".join(each.astype("u1" if depth == 8 else "<u2").tobytes() for each in codes)
    layout = "gray" if len(planes) == 1 else "yuv444p" if planes[1].shape == (height, width) != (1, 1) else "yuv420p"
    raw = {"format": "rawvideo", "pix_fmt": layout if depth == 8 else f"{layout}{depth}le", "s": f"{width}x{height}"}
    return space.coded("frame", frame, **raw, **_SIGNALS)


def _encode(space: Workspace, source: Any, pixels: int, names: tuple[bytes, bytes], **options: Any) -> list[bytes]:
    """The content of the configuration's box, and the payload, by way of an MP4 file."""
    require(options["vcodec"], "encoders")
    space.run(source.output("frame.mp4", **options, **_SIGNALS), megapixels=_SLOWNESS * pixels / 1e6)
    entry = data = memoryview((space.folder / "frame.mp4").read_bytes())
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd"):
        entry = find_box(entry, name)
    configuration = find_box(find_box(entry[8:], names[0])[_SAMPLE_ENTRY:], names[1])
    return [bytes(configuration), bytes(find_box(data, b"mdat"))]


def _joined(parameters: Mapping[str, Any]) -> str:
    return ":".join(f"{name}={value}" for name, value in parameters.items())


def av1(
    planes: Sequence[np.ndarray],
    depth: int,
    crf: int,
    speed: int,
    parameters: Mapping[str, Any],
    rates: np.ndarray | None = None,
    threads: int = 1,
) -> CodedFrame:
    """``rates`` is the bits wanted for each 16×16 block, from which libaom sets each superblock's quantiser."""
    with workspace() as space:
        if rates is not None:
            np.savetxt(space.folder / "rates", rates, "%.4f")
            guide = {"deltaq-mode": 3, "enable-rate-guide-deltaq": 1, "rate-distribution-info": "rates"}
            parameters = {**parameters, **guide}
        options = {"b:v": 0, "cpu-used": speed, "still-picture": 1, "row-mt": 1, "aom-params": _joined(parameters)}
        options |= {"vcodec": "libaom-av1", "usage": "allintra", "crf": crf, "threads": threads}
        source = _source(space, planes, depth)
        configuration, payload = _encode(space, source, planes[0].size, (b"av01", b"av1C"), **options)
    height, width = planes[0].shape
    return CodedFrame(b"av01", (b"av1C", configuration[:_AV1_FIELDS]), payload, width, height, len(planes), depth)


def hevc(
    planes: Sequence[np.ndarray],
    preset: str,
    parameters: Mapping[str, Any],
    offsets: np.ndarray | None = None,
    block: int = 16,
    threads: int = 1,
) -> CodedFrame:
    """At 8 bits. A picture that is smaller than x265 takes has its edges repeated. At 4:2:0 its sides must be even.

    ``offsets`` is a whole number to add to the QP of each square of ``block`` pixels. x265 heeds them only under
    ``crf`` and with adaptive quantisation on.
    """
    lacking = np.maximum(_LEAST_HEVC_SIDE - np.array(planes[0].shape), 0)
    planes = [np.pad(each, [(0, n) for n in lacking * each.shape // planes[0].shape], "edge") for each in planes]
    height, width = planes[0].shape
    fixed = {
        "total-frames": 1,
        "info": 0,
        "vui-timing-info": 0,
        "frame-threads": 1,
        "pools": threads,
        "log-level": "error",
    }
    options = {"x265-params": _joined({**fixed, "chromaloc": 1, **parameters}), "tag:v": "hvc1"}
    with workspace() as space:
        source = _source(space, planes, 8)
        if offsets is not None and offsets.any():
            # A file, since a command line has no room for a filter for each run of blocks.
            (space.folder / "regions").write_text(",".join(_regions(offsets, block)))
            options["/filter:v"] = "regions"
        configuration, payload = _encode(
            space, source, width * height, (b"hvc1", b"hvcC"), vcodec="libx265", preset=preset, **options
        )
    return CodedFrame(b"hvc1", (b"hvcC", configuration), payload, width, height, len(planes), 8)


def _regions(offsets: np.ndarray, block: int) -> list[str]:
    regions = []
    for row, values in enumerate(offsets.tolist()):
        column = 0
        for offset, run in groupby(values):
            length = len(list(run))
            if offset:
                regions.append(f"addroi={column * block}:{row * block}:{length * block}:{block}:{offset}/{_QP_RANGE}")
            column += length
    return regions
