"""`psnr_budget` in a user's loop, on a restoration whose optimum for MSE is known."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import photo

from proxiqa import CallableMetric, ProxiqaError, ProxyLoss
from proxiqa.io.images import to_tensor
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.planes import blur

DAMAGED = 0.2 + 0.6 * to_tensor(np.stack([photo()[top : top + 48, 120:168] for top in (40, 90)]))
# What the damage took is noise, so the best restoration changes nothing.
REFERENCE = DAMAGED + 0.02 * torch.randn(DAMAGED.shape, generator=torch.Generator().manual_seed(0))
DETAIL = blur(DAMAGED) - blur(DAMAGED, 4)


def sharpness(reference, distorted):
    """Pays for any sharpening, and still prefers a good JPEG."""
    detail = reference - blur(reference, 4)
    return (F.relu(detail.abs() * 2 - detail.sign() * (distorted - blur(distorted, 4)))).mean(dim=(1, 2, 3))


def cost_after_training(loss, baseline):
    gain = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.Adam([gain], 0.1, betas=(0.5, 0.99))
    for _ in range(200):
        restored = DAMAGED + gain * DETAIL
        optimizer.zero_grad()
        loss(REFERENCE, restored).mean().backward()
        optimizer.step()
        loss.update(REFERENCE, restored, baseline)
    return 10 * (mse(REFERENCE, restored).mean() / mse(REFERENCE, DAMAGED).mean()).log10().item()


def budgeted(decibels):
    metric = CallableMetric(sharpness, name="sharpness", differentiable=True, higher_is_better=False, share=0.3)
    loss = ProxyLoss(metric, "direct", psnr_budget=decibels)
    loss.calibrate(REFERENCE)
    return loss


@pytest.mark.parametrize(("decibels", "baseline"), [(0.2, DAMAGED), (1.0, DAMAGED), (0.5, None)])
def test_the_run_ends_at_its_budget(decibels, baseline):
    loss = budgeted(decibels)
    assert cost_after_training(loss, baseline) == pytest.approx(decibels, abs=0.1)
    assert loss.last_scores["psnr_cost"] == pytest.approx(decibels, abs=0.05)
    copy = budgeted(decibels)
    copy.load_state_dict(loss.state_dict())
    assert torch.equal(copy(REFERENCE, DAMAGED), loss(REFERENCE, DAMAGED))


def test_a_budget_must_be_positive_and_a_baseline_needs_one():
    with pytest.raises(ProxiqaError, match="above 0"):
        ProxyLoss("ssim", psnr_budget=0)
    with pytest.raises(ProxiqaError, match="psnr_budget"):
        ProxyLoss("ssim").update(REFERENCE, DAMAGED, DAMAGED)
