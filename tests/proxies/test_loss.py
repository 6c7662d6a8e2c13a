import copy
import socket
import subprocess
import threading

import numpy as np
import psutil
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from plugins import LinearProxy
from support import photo, python, script

from proxiqa import CallableMetric, ProxiqaError, ProxyLoss, load_metric
from proxiqa.io.ffmpeg import executable
from proxiqa.io.images import to_tensor
from proxiqa.io.kept_ffmpeg import release
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.networks import BandProxy, StatsProxy

REFERENCE = to_tensor(np.stack([photo(64, 64, name) for name in ("astronaut.png", "coffee.png", "chelsea.png")]))
DISTORTED = jpeg(REFERENCE, 20)


@pytest.fixture(scope="module", params=["bands", "stats"])
def eager(request):
    """Makes a loss of the metric alone, which trusts its proxy from the start."""

    def make(metric="ssim", **options):
        torch.manual_seed(0)
        proxy = BandProxy(probes=2) if request.param == "bands" else StatsProxy(lr=3e-3, probes=2)
        return ProxyLoss(metric, proxy, share=1, **options)

    return make


def test_it_learns_a_metric_in_its_unit_and_lends_it_a_gradient(eager):
    loss, metric = eager(), load_metric("ssim").for_crops(64)
    for step in range(60):
        loss.update(REFERENCE, jpeg(REFERENCE, 8 + 13 * step % 70))
    distorted = DISTORTED.clone().requires_grad_()
    before = metric(REFERENCE, distorted)
    assert loss.score(REFERENCE, distorted)[:2].tolist() == pytest.approx(before[:2].tolist(), abs=0.02)
    loss(REFERENCE, distorted).sum().backward()
    assert (metric(REFERENCE, distorted - distorted.grad.sign() / 255) > before).all()


def test_gradients_keep_to_their_own_network_whenever_the_update_comes(eager):
    def gradient(update_first):
        loss, gain = eager(), torch.ones((), requires_grad=True)
        value = loss(REFERENCE, DISTORTED * gain).mean()
        before, random = copy.deepcopy(loss.proxy.state_dict()), torch.get_rng_state()
        if update_first:
            loss.update(REFERENCE, DISTORTED * gain)
            assert gain.grad is None and torch.equal(random, torch.get_rng_state())
            assert not all(torch.equal(each, before[name]) for name, each in loss.proxy.state_dict().items())
        value.backward()
        assert all(each.grad is None and not each.requires_grad for each in loss.parameters())
        return gain.grad

    assert gradient(True) == gradient(False) != 0


@pytest.mark.parametrize("lag", [0, 2])
def test_all_its_state_is_in_the_state_dict(lag):
    def go_on(loss):
        for quality in (10, 30, 50):
            loss.update(REFERENCE, jpeg(REFERENCE, quality))
        return loss(REFERENCE, DISTORTED)

    first, second = ProxyLoss("ssim", lag=lag), torch.nn.ModuleDict({"inner": ProxyLoss("ssim", lag=lag, seed=5)})
    go_on(first)
    stored = safetensors.torch.save(
        {name: each.contiguous() for name, each in first.state_dict(prefix="inner.").items()}
    )
    second.load_state_dict(safetensors.torch.load(stored))
    third = copy.deepcopy(first)
    expected = go_on(first)
    assert torch.equal(go_on(second.inner), expected) and torch.equal(go_on(third), expected)


@settings(max_examples=8)
@given(width=st.integers(1, 64), height=st.integers(1, 64), half=st.booleans())
def test_any_size_that_the_metric_takes_with_or_without_autocast(eager, width, height, half):
    loss, reference = eager("psnr"), REFERENCE[..., :height, :width]
    distorted = (reference * 0.9).to(torch.bfloat16 if half else torch.float32).requires_grad_()
    with torch.autocast("cpu", enabled=half):
        loss.update(reference, distorted)
        values = loss(reference, distorted)
    values.sum().backward()
    assert values.shape == (3,) and values.dtype == torch.float32 and distorted.grad.isfinite().all()


@pytest.mark.parametrize(
    ("reference", "distorted", "words"),
    [
        (REFERENCE[0], DISTORTED[0], "N×3×H×W"),
        (REFERENCE, DISTORTED[..., :60], "sizes differ"),
        (REFERENCE[..., :20], DISTORTED[..., :20], "too small for vmaf"),
        (REFERENCE.numpy(), DISTORTED, "a tensor"),
        (255 * REFERENCE, 255 * DISTORTED, "divide 8-bit values"),
        (2 * REFERENCE - 1, DISTORTED, "normalisation"),
        (REFERENCE, 255 * DISTORTED, "distorted .* by 255"),
    ],
)
def test_a_wrong_shape_or_range_is_named(reference, distorted, words):
    loss = ProxyLoss("vmaf")
    for method in (loss, loss.update, loss.score):
        with pytest.raises(ProxiqaError, match=words):
            method(reference, distorted)


def test_a_flat_reference_neither_sets_the_scale_nor_teaches_that_noise_is_free(eager):
    flat = torch.full_like(REFERENCE, 0.5)
    noisy, loss = flat + 0.1 * torch.randn(flat.shape, generator=torch.Generator().manual_seed(0)), eager("vmaf")
    loss.update(flat, noisy)
    assert not loss.scale.known
    loss.calibrate(REFERENCE)
    before = copy.deepcopy(loss.proxy.state_dict())
    loss.update(flat, noisy)
    assert all(torch.equal(each, before[name]) for name, each in loss.proxy.state_dict().items())
    assert (loss(flat, noisy) > loss(flat, flat) + 1).all()


def test_only_a_metric_that_mostly_fails_is_an_error(eager):
    failing = []
    metric = CallableMetric(
        lambda *pair: mse(*pair).index_fill(0, torch.tensor(failing, dtype=int), torch.nan),
        name="m",
        range=(0, 1e5),
        higher_is_better=False,
    )
    loss = eager(metric)
    for _ in range(20):
        loss.update(REFERENCE, DISTORTED)
        failing[:] = [1]
    assert loss.labeller.dropped == 19 and loss(REFERENCE, DISTORTED).isfinite().all()
    failing[:] = [0, 1, 2]
    with pytest.raises(ProxiqaError, match="m gave NaN"):
        for _ in range(20):
            loss.update(REFERENCE, DISTORTED)


def test_by_default_it_holds_a_pixel_term_at_the_metrics_usual_share():
    losses = {share: ProxyLoss("vmaf", BandProxy(), share=share) for share in (None, 0, 1)}
    mixed, pixels, metric = (loss(REFERENCE, DISTORTED) for loss in losses.values())
    assert torch.allclose(mixed, 0.25 * metric + 0.75 * pixels) and not torch.allclose(metric, pixels)
    step = (mse(REFERENCE, jpeg(REFERENCE, 10)) - mse(REFERENCE, jpeg(REFERENCE, 75))).mean()
    assert torch.allclose(pixels, mse(REFERENCE, DISTORTED) / step)
    beyond = torch.full_like(REFERENCE, 1.2).requires_grad_()
    losses[None](REFERENCE, beyond).sum().backward()
    assert (beyond.grad > 0).all()  # clipping would leave these pixels without a gradient


def test_at_batch_size_one_the_unit_does_not_depend_on_the_first_picture():
    crops = to_tensor(photo(256, 256)).unfold(2, 64, 64).unfold(3, 64, 64).movedim(1, 3).flatten(0, 2)

    def unit(pictures):
        loss = ProxyLoss("ssim", "direct")
        for picture in pictures.split(1):
            loss.update(picture, picture)
        return loss.scale.squared_error.item()

    alone = torch.tensor([unit(each) for each in crops.split(1)])
    assert alone.max() > 5 * alone.min()
    assert unit(crops[alone.argsort()]) == pytest.approx(unit(crops[alone.argsort(descending=True)]), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_converting_its_type_changes_nothing(eager, dtype):
    converted, plain = eager(), eager()
    reference, distorted = REFERENCE.to(dtype), DISTORTED.to(dtype).requires_grad_()
    for _ in range(2):
        for loss in (converted.to(dtype), plain):
            loss.update(reference, distorted)
    converted(reference, distorted).sum().backward()
    assert torch.equal(converted(reference, distorted), plain(reference, distorted)) and distorted.grad.any()


def test_the_state_of_another_metric_or_proxy_is_refused():
    saved = ProxyLoss("ssim")
    saved.update(REFERENCE, DISTORTED)
    with pytest.raises(ProxiqaError, match="for ssim, not for msssim"):
        ProxyLoss("msssim").load_state_dict(saved.state_dict())
    with pytest.raises(ProxiqaError, match="another proxy"):
        ProxyLoss("ssim", "stats").load_state_dict(saved.state_dict())


def test_last_scores_are_of_the_batch_that_was_due(eager):
    loss, metric = eager(lag=1), load_metric("ssim").for_crops(64)
    loss.update(REFERENCE, DISTORTED)
    assert not loss.last_scores
    loss.update(REFERENCE, REFERENCE)
    assert loss.last_scores["true_mean"].item() == pytest.approx(metric(REFERENCE, DISTORTED)[:2].mean().item())
    assert loss.last_scores.keys() == {"true_mean", "true_std", "proxy_mean", "proxy_std", "proxy_loss"}


def test_without_waiting_it_labels_fewer_batches_while_the_metric_is_behind():
    free, labelled = threading.Event(), []

    def slow(*pair):
        assert free.wait(10)
        labelled.append(pair)
        return mse(*pair)

    free.set()
    loss = ProxyLoss(CallableMetric(slow, name="m", higher_is_better=False), LinearProxy(warmup=1), lag=1, wait=False)
    loss.calibrate(REFERENCE)
    loss.update(REFERENCE, DISTORTED)
    loss.flush()
    free.clear()
    labelled.clear()
    before, waited = loss.proxy.line.bias.clone(), loss.labeller.waited
    for _ in range(10):
        loss.update(REFERENCE, DISTORTED)
    assert loss.labeller.waited == waited and torch.equal(before, loss.proxy.line.bias) and loss.last_scores
    free.set()
    while torch.equal(before, loss.proxy.line.bias):
        assert len(labelled) <= 2
        loss.update(REFERENCE, DISTORTED)


def test_compiled_it_is_one_graph_through_its_warm_up_and_after():
    graphs, loss = [], ProxyLoss("psnr", LinearProxy(warmup=150, probes=1, every=8))
    reference, distorted = REFERENCE[:1, :, :16, :16], DISTORTED[:1, :, :16, :16].clone().requires_grad_()
    loss.calibrate(reference)
    compiled = torch.compile(loss, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    for _ in range(200):
        assert torch.allclose(compiled(reference, distorted), loss(reference, distorted))
        loss.update(reference, distorted)
    assert len(graphs) == 1


def test_it_outlives_an_ffmpeg_that_is_killed(tmp_path, monkeypatch):
    every_other = f"if rmdir {tmp_path}/spared 2>/dev/null; then :; else mkdir {tmp_path}/spared; kill -9 $$; fi"
    body = f'case "$*" in *libvmaf*) {every_other};; esac\nexec "{executable()}" "$@"'
    expected, loss = ProxyLoss("vmaf"), ProxyLoss("vmaf")
    expected.update(REFERENCE, DISTORTED)
    release()
    monkeypatch.setenv("PROXIQA_FFMPEG", str(script(tmp_path / "ffmpeg", body)))
    loss.update(REFERENCE, DISTORTED)
    assert loss.last_scores["true_mean"] == expected.last_scores["true_mean"]


def test_closing_ends_its_own_programs_and_no_others():
    def children():
        return {each for each in psutil.Process().children() if each.status() != "zombie"}

    release()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE):
        others, loss = children(), ProxyLoss("vmaf")
        loss.calibrate(REFERENCE)
        for _ in range(3):
            loss.update(REFERENCE, DISTORTED)
        assert children() > others
        loss.close()
        assert children() == others
    loss.update(REFERENCE, DISTORTED)


DDP = """
import sys, torch, proxiqa
from torch import distributed, nn

def main(rank, port):
    distributed.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.filter, self.loss = nn.Conv2d(3, 3, 1), proxiqa.ProxyLoss("ssim", seed=rank)

        def forward(self, reference):
            distorted = reference + self.filter(reference) / 10
            self.loss.update(reference, distorted)
            return self.loss(reference, distorted).mean()

    model = nn.parallel.DistributedDataParallel(Model())
    optimizer = torch.optim.AdamW(model.parameters())
    for _ in range(3):
        model(torch.load("images.pt")[rank : rank + 1]).backward()
        optimizer.step()
    torch.save(model.state_dict(), f"{rank}.pt")
    unwanted = ("lightning", "pytorch_lightning", "hydra", "wandb", "compressai", "proxiqa.codecs", "proxiqa.training")
    assert not set(unwanted) & set(sys.modules)
    distributed.destroy_process_group()

torch.multiprocessing.start_processes(main, (sys.argv[1],), 2, start_method="fork")
"""


def test_under_ddp_in_plain_pytorch_every_rank_has_the_same_proxy(tmp_path):
    torch.save(REFERENCE, tmp_path / "images.pt")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    python("-c", DDP, port, cwd=tmp_path, env={"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)})
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in range(2))
    assert first["module.loss.updates"] == 3 and "module.loss.learner.covariance" in first
    assert all(torch.equal(first[name], second[name]) for name in first if "seed" not in name)
