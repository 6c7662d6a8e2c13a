"""The test conditions that others publish under."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Preset(NamedTuple):
    metrics: str
    #: Of the metrics of luma and chroma.
    colour: Mapping[str, Any] = {}
    #: Each image is coded at these rates in bpp, in place of the codecs' own settings.
    rates: tuple[float, ...] = ()
    #: Whether the mean of the metrics' BD-rates is reported too.
    averaged: bool = False


PRESETS = {
    "compressai": Preset("psnr,ms_ssim_rgb,ms_ssim_rgb_db"),
    "jpeg-ai": Preset(
        "ms_ssim_y,iwssim,vifp,fsim,nlpd_iqa,vmaf,psnr_hvs",
        {"matrix": "bt709", "range": "full", "depth": 10},
        (0.12, 0.25, 0.5, 0.75, 1.0),
        averaged=True,
    ),
}
