"""Large pictures are scored a strip at a time, with the same result."""

import pytest
import torch
from support import photo
from torch.utils._python_dispatch import TorchDispatchMode

from proxiqa import load_metric
from proxiqa.io.images import to_tensor
from proxiqa.metrics import block_weights, filters
from proxiqa.metrics.learned import LearnedMetric
from proxiqa.metrics.networks import DeepQA


class LargestConvolution(TorchDispatchMode):
    rows = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten.convolution.default:
            self.rows = max(self.rows, arguments[0].shape[2])
        return function(*arguments, **options or {})


def deepqa():
    torch.manual_seed(0)
    network = DeepQA(4)
    torch.nn.init.normal_(network.sensitivity.weight)
    return LearnedMetric(network, "deepqa", 0, 1)


@pytest.mark.parametrize(("width", "height"), [(181, 385), (176, 418)])
@pytest.mark.parametrize("name", ["ssimulacra2", "ssim", "msssim", "nlpd", "gfm", "wpsnr", "xpsnr", "deepqa"])
def test_strips_give_the_score_of_the_whole(name, width, height, monkeypatch):
    if width % 2 == 0:
        monkeypatch.setattr(block_weights, "_FULL_SIZE_UP_TO", 0)  # XPSNR's filter for large pictures
    metric, rgb = deepqa() if name == "deepqa" else load_metric(name), photo(width, height)
    pair = to_tensor(rgb), to_tensor(rgb // 20 * 20)
    whole = metric(*pair).item()
    monkeypatch.setattr(filters, "_STRIP_PIXELS", 32 * width)
    with LargestConvolution() as largest:
        assert metric(*pair).item() == pytest.approx(whole, rel=3e-6)
    assert 0 < largest.rows < height / 3


def test_ssim_is_shrunk_by_an_odd_factor_in_strips(monkeypatch):
    planes = torch.rand(1, 2, 200, 30, generator=torch.manual_seed(0))
    whole = filters.decimate(planes, [1 / 3] * 3, 3)
    monkeypatch.setattr(filters, "_STRIP_PIXELS", 1)
    assert torch.allclose(filters.decimate(planes, [1 / 3] * 3, 3), whole)


def test_models_of_libvmaf_run_one_by_one_on_a_large_picture(monkeypatch):
    from proxiqa.metrics import libvmaf

    blend, rgb, runs = load_metric("vmaf_blend"), photo(64, 64), []
    pair = to_tensor(rgb), to_tensor(rgb // 20 * 20)
    together, run = blend(*pair), libvmaf.read_log
    monkeypatch.setattr(libvmaf, "_MOST_SHARED_PIXELS", 64 * 63)
    monkeypatch.setattr(libvmaf, "read_log", lambda metrics, *frames: runs.append(metrics) or run(metrics, *frames))
    assert blend(*pair) == together and list(map(len, runs)) == [1, 1]
