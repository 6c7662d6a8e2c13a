"""The loss on luma, planes and clips."""

import pytest
import torch
import torch.nn.functional as F
from support import photo

from proxiqa import ProxyLoss, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.colour import Planes
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.networks import BandProxy


def batch(kind, quality=None):
    """Two clips of three frames, or their six frames as stills."""
    strips = [to_tensor(photo(96, 64, name)) for name in ("coffee.png", "chelsea.png")]
    rgb = torch.cat([strip[..., 8 * at : 8 * at + 64] for strip in strips for at in range(3)])
    planes = Planes.of_rgb(jpeg(rgb, quality) if quality else rgb, Convention())
    y, cb, cr = (planes.plane(at) / 255 for at in range(3))
    tensors = [y] if "luma" in kind else [y, F.avg_pool2d(cb, 2), F.avg_pool2d(cr, 2)]
    return tuple(each.unflatten(0, (2, 3)) if "clips" in kind else each for each in tensors)


@pytest.mark.parametrize(("kind", "name"), [("luma", "ssim"), ("planes", "psnr_yuv"), ("clips of planes", "vmaf")])
def test_it_learns_the_true_score_and_its_gradient_raises_it(kind, name):
    reference, loss = batch(kind), ProxyLoss(name, BandProxy(warmup=12, probes=4, identical=0.5), share=1)
    loss.calibrate(reference)
    for step in range(12):
        loss.update(reference, batch(kind, 8 + 5 * (step % 4)))
    distorted = tuple(each.requires_grad_() for each in batch(kind, 15))
    metric = loss.metric.for_crops(64)
    true = metric(reference, distorted)
    assert (loss.score(reference, distorted) - true).abs().mean() < 0.25 * loss.scale.span.abs()
    (values := loss(reference, distorted)).sum().backward()
    assert values.shape == true.shape and all(each.grad.any() for each in distorted)
    stepped = tuple(each - 0.004 * each.grad / each.grad.std() for each in distorted)
    assert (metric(reference, stepped) > true).all()


@pytest.mark.parametrize("proxy", ["bands", "direct"])
def test_waiting_clips_are_stored_and_labelled_with_their_motion(proxy):
    metric, pair = load_metric("vmaf").in_colour(depth=10), (batch("clips of luma"), batch("clips of luma", 10))
    first, second = (ProxyLoss(metric, proxy, lag=1) for _ in range(2))
    first.update(*pair)
    second.load_state_dict(first.state_dict())
    second.flush()
    scores = (second if proxy == "bands" else first).last_scores
    assert scores["true_mean"].item() == pytest.approx(metric(*pair).mean().item(), abs=1e-3)


def test_the_true_gradient_sees_the_planes_that_it_is_given():
    loss, pair = ProxyLoss("ssim", "direct"), (batch("planes"), batch("planes", 10))
    assert loss.score(*pair).tolist() == pytest.approx(loss.scale.metric_for(pair[0][0])(*pair).tolist(), abs=2e-3)
