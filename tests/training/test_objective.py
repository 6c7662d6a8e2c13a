import pytest
import torch
from support import photo

from proxiqa import CallableMetric, ProxiqaError, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.metrics.psnr import mse
from proxiqa.runtime.soap import Soap
from proxiqa.training.objective import Objective
from proxiqa.training.optimisation import Optimisation

IMAGES = to_tensor(photo(128, 128))


def distortion(metric, squared_error, score, alpha=None, share=None):
    objective = Objective(metric, alpha, share)
    objective.calibrate(IMAGES)
    return objective(torch.tensor(squared_error), objective.damage(torch.tensor(score)), torch.tensor(0.004)).item()


def test_the_papers_alpha_weighs_a_vmaf_point_like_a_unit_of_mse():
    assert distortion(load_metric("vmaf"), 30.0, 80.0, alpha=1.54e-3) == pytest.approx(30 + 20, rel=2e-3)


@pytest.mark.parametrize(("factor", "limits"), [(0.001, (0, 99)), (-7, (-1e6, 0))])
def test_share_does_not_depend_on_a_metrics_unit_or_direction(factor, limits):
    metric = CallableMetric(lambda *pair: factor * mse(*pair), name="m", range=limits, higher_is_better=factor < 0)
    assert distortion(metric, 10.0, factor * 50.0, share=0.25) == pytest.approx(0.75 * 10 + 0.25 * 50, rel=1e-3)


def test_a_wrong_direction_is_caught_before_training():
    with pytest.raises(ProxiqaError, match="higher_is_better"):
        Objective(CallableMetric(mse, name="m", range=(0, 1e5)), None, 0.5).calibrate(IMAGES)


def test_the_papers_schedule():
    schedule = Optimisation("adam", 1e-4, 0, 0.01, None, "step", 0.047619047619, 0.1)
    rates = [schedule.rate(step, 2_100_000) for step in (0, 1_999_999, 2_000_000, 2_099_999)]
    assert rates == pytest.approx([1e-4, 1e-4, 1e-5, 1e-5])


def test_soap_beats_adam_on_correlated_inputs():
    def final_loss(kind):
        torch.manual_seed(0)
        inputs = torch.randn(256, 16) * torch.logspace(0, -3, 16) @ torch.linalg.qr(torch.randn(16, 16)).Q
        layer, targets = torch.nn.Linear(16, 8, bias=False), inputs @ torch.randn(16, 8)
        optimizer = kind(layer.parameters(), lr=0.05)
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 300)
            optimizer.zero_grad()
            loss = (layer(inputs) - targets).square().mean()
            loss.backward()
            optimizer.step()
        return loss.item()

    assert final_loss(Soap) < 0.6 * final_loss(torch.optim.Adam)
