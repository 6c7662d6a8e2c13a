import re
import sys

import ffmpeg
import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from support import photo

from proxiqa import ProxiqaError, load_metric
from proxiqa.io.ffmpeg import workspace
from proxiqa.io.images import to_pixels, to_tensor
from proxiqa.metrics.block_weights import libaom_weights, wpsnr_weights, xpsnr_weights
from proxiqa.metrics.colour import luma
from proxiqa.proxies.distortions import jpeg


def pair(width, height):
    reference = to_tensor(np.tile(photo(450, 490), (5, 9, 1))[:height, :width])
    return reference, jpeg(reference, 20)


def ffmpeg_xpsnr(references, versions):
    """Of the second of two frames, since the filter compares the first with black."""
    with workspace() as space:
        videos = [
            space.frames(name, to_pixels(frames)).filter("format", "yuv444p")
            for name, frames in (("r", references), ("d", versions))
        ]
        space.run(ffmpeg.filter(videos, "xpsnr", stats_file="log").output("-", format="null"), megapixels=9)
        return float(re.findall(r"XPSNR y: *(\S+)", (space.folder / "log").read_text())[1])


@pytest.mark.parametrize(
    "size",
    [
        (40, 40),
        (64, 64),
        (129, 97),
        (301, 227),
        (640, 480),
        (768, 512),
        (1001, 777),
        (2048, 1152),
        (2560, 1440),
        (2530, 1400),
    ],
)
def test_xpsnr_equals_ffmpeg_in_every_size_class(size):
    reference, distorted = pair(*size)
    expected = ffmpeg_xpsnr(reference.repeat(2, 1, 1, 1), distorted.repeat(2, 1, 1, 1))
    assert load_metric("xpsnr")(reference, distorted).item() == pytest.approx(expected, abs=0.01)


def test_xpsnr_weights_follow_ffmpeg_in_motion():
    reference, distorted = pair(300, 200)
    before = reference.roll(2, dims=3)
    weights = xpsnr_weights(luma(reference), luma(before)).of_pixels(200, 300)
    ours = 10 * (255**2 / (weights * (luma(reference) - luma(distorted)).square()).mean()).log10()
    assert ours.item() == pytest.approx(
        ffmpeg_xpsnr(torch.cat([before, reference]), torch.cat([before, distorted])), abs=0.01
    )


def test_wpsnr_and_libaom_weights_on_patterns_with_known_activity():
    checkers = 100 + 10 * ((torch.arange(1080)[:, None] + torch.arange(1920)) % 2).float()[None, None]
    flat = torch.full_like(checkers, 100)
    assert wpsnr_weights(flat).block == 64
    assert wpsnr_weights(flat).values.unique().item() == pytest.approx(8192**0.5 / 16)
    assert wpsnr_weights(checkers).values.unique().item() == pytest.approx(8192**0.5 / 80)
    assert libaom_weights(flat).values.unique().item() == pytest.approx(1 / 17.4922)
    assert libaom_weights(checkers).values.unique().item() == pytest.approx(1 / 20.9843, rel=1e-4)  # a variance of 25


def test_nlpd_equals_the_published_algorithm_in_scipy():
    low_pass = np.outer(*[[0.05, 0.25, 0.4, 0.25, 0.05]] * 2)
    sigmas = [0.0248, 0.0185, 0.0179, 0.0191, 0.0220, 0.2782]
    crosses = [(0.1011, 0.1493, 0.1460, 0.1015), (0.0757, 0.1986, 0.1846, 0.0837), (0.0477, 0.2138, 0.2243, 0.0467)]
    crosses += [(0, 0.2503, 0.2616, 0), (0, 0.2598, 0.2552, 0), (0, 0.2215, 0.0717, 0)]

    def bands(images):
        plane = np.tensordot([0.299, 0.587, 0.114], images[0].numpy(), 1)
        for level, (sigma, cross) in enumerate(zip(sigmas, crosses)):
            coarse = ndimage.convolve(plane, low_pass, mode="reflect")[::2, ::2]
            spread = np.kron(np.pad(coarse, 1, mode="edge"), [[4, 0], [0, 0]])
            band = (
                plane
                - (level < 5) * signal.convolve2d(spread, low_pass, "same")[2 : 2 + len(plane), 2 : 2 + plane.shape[1]]
            )
            kernel = np.zeros((5, 5))
            kernel[[1, 2, 2, 3, 2], [2, 1, 3, 2, 4]] = *cross, 0.0072 * (level == 0)
            yield band / (sigma + signal.convolve2d(np.abs(band), kernel, "same"))
            plane = coarse

    reference, distorted = pair(201, 150)
    expected = np.mean([np.sqrt(np.mean((a - b) ** 2)) for a, b in zip(bands(reference), bands(distorted))])
    assert load_metric("nlpd")(reference, distorted).item() == pytest.approx(expected, rel=1e-4)


def test_a_library_metric_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyiqa", None)
    with pytest.raises(ProxiqaError, match=r"proxiqa\[iqa\]"):
        load_metric("pieapp")


def test_a_library_metric_gets_its_images_in_the_right_order():
    pyiqa = pytest.importorskip("pyiqa", reason="the extra `iqa` is not installed")
    from proxiqa.metrics.library import Pyiqa

    reference, distorted = pair(128, 128)
    metric = Pyiqa("vif")  # which needs no weights, and is not symmetric
    assert metric.higher_is_better and not Pyiqa("gmsd").higher_is_better
    assert metric(reference, distorted).item() == pytest.approx(
        pyiqa.create_metric("vif")(distorted, reference).item(), rel=1e-4
    )
