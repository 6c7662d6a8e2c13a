import numpy as np
import pytest
import torch
from support import photo

from proxiqa import ProxyLoss, load_metric
from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg, probe
from proxiqa.proxies.learners import Kalman
from proxiqa.proxies.networks import BandProxy, FilteredProxy

REFERENCE = to_tensor(np.stack([photo(64, 64, name) for name in ("astronaut.png", "coffee.png", "chelsea.png")]))


@pytest.mark.parametrize("name", ["nlpd", "vmaf"])
def test_it_soon_predicts_what_a_small_change_does_to_the_score(name):
    torch.manual_seed(0)
    loss, metric = ProxyLoss(name, BandProxy(probes=3)), load_metric(name)
    for step in range(40):
        loss.update(REFERENCE, jpeg(REFERENCE, 8 + 13 * step % 70))
    reference, before = REFERENCE.repeat(8, 1, 1, 1), jpeg(REFERENCE, 25).repeat(8, 1, 1, 1)
    after = probe(reference, before)
    changes = [score(reference, after) - score(reference, before) for score in (metric, loss.score)]
    assert np.corrcoef(*changes)[0, 1] > 0.85


def test_aimed_probes_bring_its_gradient_nearer_to_the_true_one():
    def cosine(aimed):
        torch.manual_seed(0)
        loss = ProxyLoss("gfm", BandProxy(warmup=30, probes=3, aimed=aimed), share=1)
        for step in range(30):
            loss.update(REFERENCE, jpeg(REFERENCE, 8 + 13 * step % 70))
        distorted = jpeg(REFERENCE, 25).requires_grad_()
        values = loss(REFERENCE, distorted), loss.metric.differentiable_score(REFERENCE, distorted)
        own, true = (torch.autograd.grad(each.sum(), distorted)[0] for each in values)
        return torch.cosine_similarity(own.flatten(1), -true.flatten(1)).mean().item()

    assert cosine(1) > max(cosine(0) + 0.05, 0.5)


def test_an_image_is_judged_alone_and_by_its_own_copy_of_the_weights():
    torch.manual_seed(0)
    proxy, reference = BandProxy(), REFERENCE[..., :50, :37]
    copies = {name: each + 0.05 * torch.randn(3, *each.shape[1:]) for name, each in proxy.named_parameters()}
    together = torch.func.functional_call(proxy, copies, (reference, jpeg(reference, 20)))
    for number, image in enumerate(reference.split(1)):
        own = {name: each[number, None] for name, each in copies.items()}
        alone = torch.func.functional_call(proxy, own, (image, jpeg(image, 20)))
        assert alone.item() == pytest.approx(together[number].item(), abs=1e-4)


def test_on_a_linear_model_the_filter_ends_at_least_squares():
    class Line(FilteredProxy):
        forward = None

    torch.manual_seed(0)
    line = Line(lr=0)
    line.slopes = line.weights(6, prior_std=3)
    inputs = torch.randn(400, 6) * torch.logspace(-1, 1, 6)
    labels = inputs @ torch.randn(6) + 0.05 * torch.randn(400)
    kalman = Kalman(line)
    for rows, observed in zip(inputs.split(4), labels.split(4)):
        kalman.observe(rows, observed - rows @ line.slopes[0].detach(), torch.tensor([[0.0, 1.0]] * 4))
    assert line.slopes[0].tolist() == pytest.approx(np.linalg.lstsq(inputs, labels, rcond=None)[0], abs=0.03)


def test_after_its_warm_up_it_learns_from_one_batch_in_every_few():
    loss, changed = ProxyLoss("ssim", BandProxy(warmup=3, probes=2, every=3)), []
    for _ in range(7):
        before = loss.proxy.terms.clone()
        loss.update(REFERENCE, jpeg(REFERENCE, 20))
        changed.append(not torch.equal(before, loss.proxy.terms))
    assert changed == [True, True, True, True, False, False, True]
