import numpy as np
import pytest
from support import photo, reference_data

from proxiqa import load_metric
from proxiqa.evaluation.anchors import ANCHORS, load_anchor
from proxiqa.evaluation.bd_rate import bd_rate
from proxiqa.evaluation.planar import RawFrame
from proxiqa.evaluation.published import read_curve
from proxiqa.io.images import find_images, read_rgb, to_tensor


def point(anchor, rgb, setting):
    data = anchor.encode(rgb, setting)
    decoded = anchor.decode(data, setting, rgb.shape[1], rgb.shape[0])
    return data, load_metric("psnr")(to_tensor(rgb), to_tensor(decoded)).item()


@pytest.mark.parametrize("name", ANCHORS)
def test_an_anchor_spans_a_range_at_an_odd_size_without_a_banner(name):
    anchor = load_anchor(name)
    (small, poor), (large, good) = (point(anchor, photo(151, 97), anchor.settings[end]) for end in (0, -1))
    assert (
        len(anchor.settings) == 8
        and 3 * len(small) < len(large)
        and 15 < poor < (30 if name.endswith("-sharp") else 34) < good
    )
    assert not any(word in small for word in (b"x265", b"JFIF", b"OpenJPEG", b"Lavc", b"Lavf", b"VVenC", b"Exif"))
    assert point(anchor, photo(1, 1), anchor.settings[-1])[1] > 15


def test_the_colour_conversion_loses_nothing():
    rgb = np.random.default_rng(0).integers(0, 256, (300, 300, 3), np.uint8)
    rgb[:100] = (rgb[:100] > 127) * 255
    assert np.array_equal(RawFrame(False).unpack(RawFrame(False).pack(rgb), 300, 300), rgb)


def test_jpeg_matches_the_published_point():
    coded = [point(load_anchor("jpeg"), read_rgb(path), 50) for path in find_images(reference_data("kodak"))]
    rate, psnr = read_curve(str(reference_data("published-rd/jpeg.json")), ["psnr"]).points("psnr")[9]
    assert np.mean([score for _, score in coded]) == pytest.approx(psnr, abs=0.15)
    assert 0.9 * rate < np.mean([8 * len(data) / (768 * 512) for data, _ in coded]) < rate  # optimised Huffman tables


@pytest.mark.slow
def test_the_sharpened_anchor_buys_vmaf_and_the_tuned_one_ssimulacra2():
    def curve(name, metric):
        anchor, rgb = load_anchor(name), photo(192, 192)
        files = [(anchor.encode(rgb, setting), setting) for setting in anchor.settings[:5:2]]
        return [
            (len(data), metric(to_tensor(rgb), to_tensor(anchor.decode(data, at, 192, 192))).item())
            for data, at in files
        ]

    for name, gains, loses in (("avif-sharp", "vmaf", "psnr"), ("avif-iq", "ssimulacra2", "psnr")):
        rates = [
            bd_rate(curve("avif", each), curve(name, each), each).value for each in map(load_metric, (gains, loses))
        ]
        assert rates[0] < 0 < rates[1], name
