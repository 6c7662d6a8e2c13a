import numpy as np
import pytest
from support import photo

from proxiqa import ProxiqaError, ProxiqaWarning, load_metric, load_model
from proxiqa.coding.container import parse
from proxiqa.io.images import to_tensor

RGB = photo(160, 128)


@pytest.fixture(scope="module")
def model(trained):
    return load_model(trained("lite"))


def rate(data):
    return 8 * len(data) / (160 * 128)


@pytest.mark.parametrize("place", [0.02, 0.3, 0.6, 0.97])
def test_a_rate_is_met_from_below(model, place):
    lowest, highest = rate(model.compress(RGB, 0)), rate(model.compress(RGB, 100))
    bpp = lowest * (highest / lowest) ** place
    assert 0.98 * bpp <= rate(model.compress(RGB, bpp=bpp)) <= bpp


@pytest.mark.parametrize("name", ["vmaf", "mse"])
def test_a_score_is_reached_with_nothing_to_spare(model, name):
    metric = load_metric(name)

    def score(data):
        return metric(to_tensor(RGB), to_tensor(np.asarray(model.decompress(data)))).item()

    target = score(model.compress(RGB, 30))
    data = model.compress(RGB, target=(metric, target))
    assert score(data) >= target if metric.higher_is_better else score(data) <= target
    assert parse(data).header.quality == pytest.approx(30, abs=3)


def test_what_cannot_be_reached_is_said(model):
    with pytest.raises(ProxiqaError, match="quality 0 already takes"):
        model.compress(RGB, bpp=0.001)
    with pytest.raises(ProxiqaError, match="quality 100 scores"):
        model.compress(RGB, target=(load_metric("psnr"), 80))
    with pytest.warns(ProxiqaWarning, match="quality 100 takes only"):
        assert model.compress(RGB, bpp=50) == model.compress(RGB, 100)
    for request in ({"quality": 101}, {"quality": float("nan")}, {"bpp": -1}, {"quality": 1, "bpp": 1}):
        with pytest.raises(ProxiqaError):
            model.compress(RGB, **request)
