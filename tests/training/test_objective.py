import pytest
import torch
import yaml
from support import ROOT, photo

from proxiqa import CallableMetric, ProxiqaError, ProxyLoss, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.metrics.psnr import mse
from proxiqa.training.config.settings import OptimizerSettings, Weighting
from proxiqa.training.objective import Objective, draw_qualities
from proxiqa.training.optimisation import learning_rate

IMAGES = to_tensor(photo(128, 128))


def distortion(metric, squared_error, score, alpha=None, share=None):
    loss = ProxyLoss(metric)
    loss.calibrate(IMAGES)
    terms = torch.tensor(squared_error), loss.scale.distance(torch.tensor(score)), torch.tensor(0.004)
    return Objective(None, loss.scale, Weighting(alpha=alpha, share=share)).distortion(*terms).item()


def test_the_papers_alpha_weighs_a_vmaf_point_like_a_unit_of_mse():
    assert distortion(load_metric("vmaf"), 30.0, 80.0, alpha=1.54e-3) == pytest.approx(30 + 20, rel=2e-3)


@pytest.mark.parametrize(("factor", "limits"), [(0.001, (0, 99)), (-7, (-1e6, 0))])
def test_share_does_not_depend_on_a_metrics_unit_or_direction(factor, limits):
    metric = CallableMetric(lambda *pair: factor * mse(*pair), name="m", range=limits, higher_is_better=factor < 0)
    assert distortion(metric, 10.0, factor * 50.0, share=0.25) == pytest.approx(0.75 * 10 + 0.25 * 50, rel=1e-3)


def test_a_wrong_direction_is_caught_before_training():
    with pytest.raises(ProxiqaError, match="higher_is_better"):
        ProxyLoss(CallableMetric(mse, name="m", range=(0, 1e5))).calibrate(IMAGES.repeat(8, 1, 1, 1))


def test_the_papers_schedule():
    published = yaml.safe_load((ROOT / "conf/experiment/paper.yaml").read_text())["optimizer"]
    schedule = OptimizerSettings(**published, warmup=0, freeze=[])
    rates = [learning_rate(schedule, step, 2_100_000) for step in (0, 1_999_999, 2_000_000, 2_099_999)]
    assert rates == pytest.approx([1e-4, 1e-4, 1e-5, 1e-5])


@pytest.mark.parametrize("rise", [0.0, 0.3, 0.99])
def test_qualities_follow_a_density_that_rises_linearly(rise):
    counts = draw_qualities(4000, rise).histc(4, 0, 100)
    assert counts.tolist() == pytest.approx(
        [1000 * (1 + rise * middle) for middle in (-0.75, -0.25, 0.25, 0.75)], abs=2
    )
