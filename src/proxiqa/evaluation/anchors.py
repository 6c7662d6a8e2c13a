"""Classical codecs, each set up for a still picture and most for fidelity. docs/evaluation.md gives the reasons."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np

from proxiqa import __version__
from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.evaluation.coders import Coder, SettingRange
from proxiqa.evaluation.planar import RawFrame
from proxiqa.io import images
from proxiqa.io.ffmpeg import lacking, require, workspace
from proxiqa.io.ffmpeg import version as ffmpeg_version

_ENCODER_SLOWNESS = 300  # an encoder may take this many times longer over a pixel than a filter does
_LEAST_VIDEO_SIDE = 64
SHARPENING = (8, 0.25)


@dataclass
class _Anchor(Coder):
    is_anchor = True
    name: str
    description: str
    settings: Sequence[float]
    setting_range: SettingRange = field()  # without the default that Coder gives it
    #: The encoder's options for a setting.
    options: Callable[[float], dict[str, Any]]


def _without_segment(data: bytes, marker: bytes) -> bytes:
    """A JPEG or JPEG 2000 stream without the header segment that starts with ``marker``."""
    at = 2
    while data[at] == 0xFF and data[at + 1] not in (0xDA, 0x90):  # until the scan or the tile
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        if data[at : at + 2] == marker:
            return data[:at] + data[end:]
        at = end
    return data


@dataclass
class _PillowAnchor(_Anchor):
    format: str
    #: The marker of a segment that holds only metadata.
    banner: bytes = b""

    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        data = images.encode(rgb, self.format, **self.options(setting))
        return _without_segment(data, self.banner) if self.banner else data

    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        return images.decode(data)

    def identity(self, setting: float) -> str:
        return f"{self.format} {self.options(setting)} {__version__} {version('pillow')}"


@dataclass
class _JpegliAnchor(_PillowAnchor):
    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        with needs_extra(self.name):
            import pyjpegli

        data = pyjpegli.encode(rgb.tobytes(), rgb.shape[1], rgb.shape[0], **self.options(setting))
        return _without_segment(data, self.banner)

    def identity(self, setting: float) -> str:
        return f"{super().identity(setting)} jpegli {version('pyjpegli')}"


@dataclass
class _FfmpegAnchor(_Anchor):
    encoder: str
    pixel_format: str
    #: FFmpeg's muxer and demuxer for the bare stream.
    formats: tuple[str, str]
    #: The radius and the strength of an unsharp mask on luma, before the encoder.
    sharpening: tuple[float, float] | None = None

    @property
    def _raw(self) -> RawFrame | None:
        if self.pixel_format == "rgb24":
            return None
        return RawFrame("420" in self.pixel_format, least_side=_LEAST_VIDEO_SIDE, sharpening=self.sharpening)

    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        height, width = rgb.shape[:2]
        frame = self._raw.pack(rgb) if self._raw else rgb.tobytes()
        width, height = self._raw.padded(width, height) if self._raw else (width, height)
        with workspace() as space:
            source = space.raw("frame", frame, width, height, self.pixel_format)
            graph = source.output("-", vcodec=self.encoder, format=self.formats[0], threads=1, **self.options(setting))
            return space.run(graph, megapixels=_ENCODER_SLOWNESS * width * height / 1e6)

    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        with workspace() as space:
            source = space.coded("coded", data, format=self.formats[1], threads=1)
            frame = space.run(
                source.output("-", format="rawvideo", pix_fmt=self.pixel_format), megapixels=width * height / 1e6
            )
        if self._raw:
            return self._raw.unpack(frame, width, height)
        return np.frombuffer(frame, np.uint8).reshape(height, width, 3)

    def identity(self, setting: float) -> str:
        source = f"{self.pixel_format} {self.sharpening}" if self.sharpening else self.pixel_format
        return f"{self.encoder} {source} {self.options(setting)} {__version__} {ffmpeg_version()}"


def _jpeg(chroma: str) -> _Anchor:
    return _PillowAnchor(
        "jpeg" if chroma == "4:2:0" else "jpeg444",
        f"libjpeg-turbo, {chroma}, optimised Huffman tables; the setting is the quality",
        (4, 8, 15, 28, 50, 72, 86, 94),
        SettingRange(1, 100, 1),
        lambda quality: {"quality": int(quality), "subsampling": chroma, "optimize": True},
        "JPEG",
        banner=b"\xff\xe0",
    )


def _hevc(chroma: str) -> _Anchor:
    fixed = "ipratio=1:keyint=1:info=0:vui-timing-info=0:pools=none:frame-threads=1:wpp=0:log-level=error"
    return _FfmpegAnchor(
        f"hevc{chroma}",
        f"x265, preset slow, tune psnr, 10-bit {':'.join(chroma)}; the setting is the QP",
        (47, 43, 39, 35, 31, 27, 23, 19),
        SettingRange(0, 51, 1),
        lambda qp: {"preset": "slow", "tune": "psnr", "x265-params": f"qp={int(qp)}:{fixed}"},
        "libx265",
        f"yuv{chroma}p10le",
        ("hevc", "hevc"),
    )


def _after_mask(sharpening: tuple[float, float] | None) -> str:
    return f"after an unsharp mask on luma of radius {sharpening[0]} and {sharpening[1]:.0%}, " if sharpening else ""


def libaom(
    name: str,
    chroma: str = "444",
    tuning: str = "tune=psnr",
    speed: int = 5,
    sharpening: tuple[float, float] | None = None,
) -> _Anchor:
    """``tuning`` is libaom's parameters, with colons between them."""
    perceptual = tuning.startswith(("tune=iq", "tune=ssimulacra2"))  # these spend more bits at one CRF
    fixed = {"b:v": 0, "usage": "allintra", "cpu-used": speed, "aom-params": tuning, "still-picture": 1}
    return _FfmpegAnchor(
        name,
        f"{_after_mask(sharpening)}libaom, all-intra, speed {speed}, {tuning}, 10-bit {':'.join(chroma)}, "
        "the AV1 payload without its box; the setting is the CRF",
        (63, 57, 50, 43, 35, 26, 16, 8) if perceptual else (59, 53, 46, 38, 30, 22, 14, 8),
        SettingRange(1, 63, 1),
        lambda crf: {"crf": int(crf), **fixed},
        "libaom-av1",
        f"yuv{chroma}p10le",
        ("obu", "obu"),
        sharpening,
    )


def svt_av1(name: str, tuning: str, preset: int = 2, sharpening: tuple[float, float] | None = None) -> _Anchor:
    return _FfmpegAnchor(
        name,
        f"{_after_mask(sharpening)}SVT-AV1, still picture, preset {preset}, {tuning}, 10-bit 4:2:0, "
        "the AV1 payload without its box; the setting is the CRF",
        (63, 57, 50, 43, 35, 26, 16, 8),
        SettingRange(1, 63, 1),
        lambda crf: {"crf": int(crf), "preset": preset, "svtav1-params": f"avif=1:lp=1:{tuning}"},
        "libsvtav1",
        "yuv420p10le",
        ("obu", "obu"),
        sharpening,
    )


def _vvc(name: str, preset: str) -> _Anchor:
    return _FfmpegAnchor(
        name,
        f"VVenC, preset {preset}, no perceptual QP adaptation, 10-bit 4:2:0; the setting is the QP",
        (47, 43, 39, 35, 31, 27, 23, 19),
        SettingRange(0, 63, 1),
        lambda qp: {"preset": preset, "qp": int(qp), "qpa": 0, "vvenc-params": "IntraPeriod=1:GOPSize=1"},
        "libvvenc",
        "yuv420p10le",
        ("vvc", "vvc"),
    )


_MATRICES = "dist-metric=qm-psnr:enable-qm=1"
#: Of each AV1 encoder, the best setting in each headline metric. benchmarks/anchors.py is the search.
_STRONGEST = (
    libaom("aom-psnr", "444", "tune=psnr:enable-cdef=1", speed=3),
    libaom("aom-ssimulacra2", "420", "tune=ssimulacra2", speed=3),
    libaom("aom-msssim", "420", "tune=psnr:deltaq-mode=6:" + _MATRICES, speed=3),
    libaom("aom-sharp", "420", "tune=psnr:" + _MATRICES, speed=3, sharpening=SHARPENING),
    svt_av1("svt-psnr", "tune=1:enable-qm=1"),
    svt_av1("svt-neg", "tune=1:enable-qm=1:enable-cdef=0:enable-restoration=0"),
    svt_av1("svt-ssim", "tune=2:enable-qm=1"),
    svt_av1("svt-iq", "tune=3"),
    svt_av1("svt-msssim", "tune=4"),
    svt_av1("svt-sharp", "tune=1:enable-qm=1", sharpening=SHARPENING),
)
_ANCHORS = (
    _jpeg("4:2:0"),
    _jpeg("4:4:4"),
    _JpegliAnchor(
        "jpegli",
        "jpegli, 4:2:0, decoded by libjpeg-turbo; the setting is the quality",
        (4, 10, 20, 40, 62, 80, 90, 96),
        SettingRange(1, 100, 1),
        lambda quality: {"quality": int(quality)},
        "JPEG",
        banner=b"\xff\xe0",
    ),
    _PillowAnchor(
        "jpeg2000",
        "OpenJPEG, 9/7 wavelet, colour transform, 4:4:4, bare codestream; the setting is the bpp",
        (0.08, 0.14, 0.24, 0.4, 0.65, 1.0, 1.6, 2.5),
        SettingRange(0.01, 8, 0.001),
        lambda bpp: {
            "irreversible": True,
            "mct": 1,
            "no_jp2": True,
            "quality_mode": "rates",
            "quality_layers": [24 / bpp],
        },
        "JPEG2000",
        banner=b"\xff\x64",
    ),
    _hevc("420"),
    _hevc("444"),
    libaom("avif"),
    libaom("avif420", "420"),
    libaom("avif-iq", tuning="tune=iq"),
    libaom("avif-sharp", sharpening=SHARPENING),
    *_STRONGEST,
    _PillowAnchor(
        "webp",
        "libwebp, method 6, 4:2:0; the setting is the quality",
        (0, 4, 14, 32, 56, 78, 88, 95),
        SettingRange(0, 100, 1),
        lambda quality: {"quality": int(quality), "method": 6},
        "WEBP",
    ),
    _FfmpegAnchor(
        "jxl",
        "libjxl, effort 7, bare codestream; the setting is the Butteraugli distance",
        (15, 10.5, 7, 4.6, 3, 2, 1.2, 0.7),
        SettingRange(0.1, 15, 0.01),
        lambda distance: {"distance": float(distance), "effort": 7},
        "libjxl",
        "rgb24",
        ("image2pipe", "jpegxl_pipe"),
    ),
    _vvc("vvc", "fast"),
    _vvc("vvc-slow", "slow"),
)
ANCHORS = {anchor.name: anchor for anchor in _ANCHORS}
STRONGEST = [anchor.name for anchor in _STRONGEST]


def load_anchor(name: str) -> Coder:
    if name not in ANCHORS:
        raise ProxiqaError(f"unknown anchor {name!r}; choose from {', '.join(ANCHORS)}, or give a .yaml file")
    anchor = ANCHORS[name]
    if isinstance(anchor, _FfmpegAnchor):
        require(anchor.encoder, "encoders")
        try:
            anchor.encode(np.zeros((8, 8, 3), np.uint8), anchor.settings[0])
        except ProxiqaError as error:  # an older encoder refuses an option or the depth
            raise lacking(f"a {anchor.encoder} that can make {name} ({error})") from error
    return anchor
