import numpy as np
import pytest
import torch
from support import photo

from proxiqa import ProxyLoss, load_model
from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg

pytestmark = pytest.mark.cuda


@pytest.fixture
def hasty(gpu):
    """What a user's loop may have switched on."""
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = True
    yield torch.autocast(gpu, torch.bfloat16)
    torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize("name", ["standard-perceptual", "lite-mse", "bls", "bmshj"])
def test_a_file_of_either_device_decodes_on_the_other_within_one_level(trained, gpu, hasty, name):
    source = name if "-" in name else trained(name)
    there, here = load_model(source, gpu), load_model(source)
    with hasty:
        files = [model.compress(photo(400, 300)) for model in (there, here)]
        decoded = [there.decode(data).rgb.astype(int) for data in files]
    assert all(np.abs(rgb - here.decode(data).rgb).max() <= 1 for rgb, data in zip(decoded, files))
    assert len(files[0]) == pytest.approx(len(files[1]), rel=0.01)


@pytest.mark.parametrize("metric", ["ssim", "msssim", "ssimulacra2", "vmaf"])
def test_labels_are_those_of_the_cpu(gpu, hasty, metric):
    reference = to_tensor(np.stack([photo(128, 128, name) for name in ("astronaut.png", "coffee.png")]))
    there, here = ProxyLoss(metric).to(gpu), ProxyLoss(metric)
    for quality in (15, 60):
        with hasty:
            there.update(reference.to(gpu), jpeg(reference, quality).to(gpu))
        here.update(reference, jpeg(reference, quality))
    for key, tolerance in (("true_mean", 1e-4), ("proxy_mean", 1e-2)):
        assert there.last_scores[key].item() == pytest.approx(here.last_scores[key].item(), rel=tolerance)
