import pytest
from support import photo

from proxiqa import Blend, ProxiqaError, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg

REFERENCE = to_tensor(photo(128, 128))
DISTORTED = jpeg(REFERENCE, 15)


def test_the_score_is_the_weighted_mean():
    vmaf, neg, psnr = (load_metric(name)(REFERENCE, DISTORTED).item() for name in ("vmaf", "vmaf_neg", "psnr"))
    assert load_metric("vmaf_blend")(REFERENCE, DISTORTED).item() == pytest.approx((vmaf + neg) / 2)
    blend = Blend({"psnr": 3, "vmaf": 1})
    assert blend(REFERENCE, DISTORTED).item() == pytest.approx((3 * psnr + vmaf) / 4)
    assert blend.differentiable_score(REFERENCE, DISTORTED).item() == pytest.approx((3 * psnr + vmaf) / 4, abs=0.2)


def test_the_parts_set_the_least_size():
    blend = Blend({"ssim": 1, "msssim": 1})
    assert (blend.low, blend.high) == pytest.approx((sum(part.low for part in blend.parts) / 2, 1))
    with pytest.raises(ProxiqaError, match="too small for msssim"):
        blend(REFERENCE, DISTORTED)
    assert 0.8 < blend.for_crops(128)(REFERENCE, DISTORTED).item() < 1


@pytest.mark.parametrize(
    ("weights", "cause"),
    [({}, "above 0"), (["vmaf"], "above 0"), ({"vmaf": -1}, "above 0"), ({"vmaf": 1, "mse": 1}, "higher is better")],
)
def test_bad_weights_are_refused(weights, cause):
    with pytest.raises(ProxiqaError, match=cause):
        Blend(weights)
