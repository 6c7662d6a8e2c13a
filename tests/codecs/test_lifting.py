"""The lifting codec: its wavelet against JPEG 2000's, and what holds for its files whatever the weights."""

import lzma
import zlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from support import FIXTURES, photo

from proxiqa import ProxiqaError, load_model
from proxiqa.codecs.lifting import Lifting
from proxiqa.codecs.lifting.refit import solve
from proxiqa.codecs.lifting.wavelet import UNIT, Prelu, Wavelet
from proxiqa.coding import tiling
from proxiqa.coding.model import Model
from proxiqa.io.images import to_pixels, to_tensor

TINY = ["codec=lifting", "+codec.hidden=[8,4]", "+codec.chroma_hidden=[4]", "+codec.context=4", "metric=mse"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A small trained one that refits."""
    path = tmp_path_factory.mktemp("lifting") / "model.safetensors"
    path.write_bytes(lzma.decompress((FIXTURES / "model-1-lifting.safetensors.xz").read_bytes()))
    return load_model(path)


@pytest.fixture(scope="module")
def static(model):
    codec = Lifting(**{**model.codec.arguments, "refit": False})
    assert codec.take_over(model.codec)
    return Model(codec, model.fingerprint)


@pytest.mark.parametrize("learned", [0, 1])
def test_a_fresh_level_is_the_5_3_filter_bank_of_jpeg_2000_up_to_the_border(learned):
    plane = photo(12, 10)[..., 1].astype(float)
    found = Wavelet(1, learned, [4]).analyse(torch.tensor(plane).float()[None], lossless=False)[0].detach().numpy()
    filters = np.array([-1, 2, 6, 2, -1]) / 8, np.array([-1, 2, -1]) / 2
    for row, column in np.ndindex(2, 2):
        expected = ndimage.convolve(plane, np.outer(filters[row], filters[column]), mode="mirror")
        assert found[row::2, column::2] == pytest.approx(expected[row::2, column::2], abs=1e-3)


def test_the_networks_are_those_of_the_paper():
    for level in Lifting().wavelets[0].levels:
        assert [each.layers[0].in_features for each in level] == [40, 22, 14, 8]
        assert all([layer.out_features for layer in each.layers[::2]] == [128, 64, 32, 16] for each in level)


def test_the_quick_gradient_of_prelu_is_the_true_one():
    values, layer = torch.linspace(-2, 3, 8).double().requires_grad_(), Prelu().double()
    assert torch.autograd.gradcheck(lambda values, _: layer(values), (values, layer.weight))


@settings(max_examples=6)
@given(
    width=st.integers(1, 70), height=st.integers(1, 70), channels=st.integers(1, 4), levels=st.sampled_from([2, 256])
)
def test_quality_100_gives_back_every_sample_even_under_transparency(model, width, height, channels, levels):
    pixels = np.random.default_rng(width).integers(0, levels, (height, width, channels)) * (255 // (levels - 1))
    image = Image.fromarray(pixels.astype(np.uint8)[..., 0 if channels == 1 else slice(None)])
    assert np.array_equal(model.decompress(model.compress(image, 100)), image)


def test_tiles_and_sections_stay_lossless_and_leave_no_seams(model, monkeypatch):
    rgb = photo(300, 32)
    lossless, lossy = (model.compress(rgb, quality) for quality in (100, 40))
    whole = model.decode(lossy).rgb
    monkeypatch.setattr(tiling, "TILE", 104)
    assert np.array_equal(model.decode(lossless).rgb, rgb)
    assert np.abs(model.decode(lossy).rgb.astype(int) - whole).max() <= 1
    monkeypatch.setattr(tiling, "SECTION", 160)
    monkeypatch.setattr(tiling, "_SAMPLE", 40)
    assert np.array_equal(model.decode(model.compress(rgb, 100)).rgb, rgb)


@pytest.mark.parametrize("quality", [30.0, 100.0])
def test_a_file_is_what_the_network_estimated(static, quality):
    rgb = photo(128, 96)
    data, estimate = static.compress(rgb, quality), static.codec(to_tensor(rgb), torch.tensor([quality]))
    assert len(data) - 27 == pytest.approx(estimate.bits.item() / 8, rel=0.01, abs=4)
    assert np.abs(static.decode(data).rgb.astype(int) - to_pixels(estimate.images)[0]).mean() < 0.5


def test_least_squares_finds_a_planted_change_and_spends_nothing_on_noise():
    torch.manual_seed(0)
    features, noise, planted = torch.randn(1, 64, 64, 4), torch.randn(1, 64, 64), torch.tensor([0.3, -0.1, 0, 0.05])
    found = solve(features, UNIT * features @ planted + noise, step=200, repeats=100, lossless=True)
    assert found.weights == pytest.approx(planted, abs=0.01)  # under so large a step all samples weigh the same
    timid = solve(features, UNIT * features @ planted + noise, step=200, repeats=100, lossless=False)
    assert 0 < timid.weights[0] < planted[0] / 5  # since it would pass on quantisation noise far above the details
    assert solve(features, noise, step=1, repeats=1, lossless=True) is None


def test_refitting_shrinks_the_file_of_a_picture_unlike_the_training_set(model, static):
    rows, columns = np.indices((96, 96))
    rgb = (128 + 90 * np.sin(1.3 * rows + 0.8 * columns))[..., None].repeat(3, axis=2).astype(np.uint8)
    data = model.compress(rgb, 100)
    assert len(data) < 0.99 * len(static.compress(rgb, 100)) and np.array_equal(model.decode(data).rgb, rgb)
    for at in (26, 27, 28):  # the changes come first in the stream
        body = data[:at] + bytes([data[at] ^ 4]) + data[at + 1 : -4]
        with pytest.raises(ProxiqaError, match="damaged"):
            model.decode(body + zlib.crc32(body).to_bytes(4))


@pytest.mark.parametrize("quality", [10, 50])
def test_a_lossy_file_is_never_the_worse_for_refitting(model, static, quality):
    rgb, costs = photo(128, 128), []
    for each in (model, static):
        data = each.compress(rgb, quality)
        error = np.square(each.decode(data).rgb - rgb.astype(float)).mean()
        costs.append(8 * len(data) / 128**2 + each.codec.lmbda(quality, 0) * error)
    assert costs[0] < 1.01 * costs[1]


def test_a_run_trains_both_transforms_and_its_weights_start_the_dynamic_variant(train, tmp_path):
    train(*TINY, "codec.refit=false", "steps=2", "data.val_images=0", codec=None)
    again = [*TINY, "steps=1", "data.val_images=0", f"init={tmp_path}/run"]
    train(*again, "codec.refit=true", "optimizer.lr=1e-9", codec=None, name="dynamic")
    first, second = (load_model(tmp_path / name).codec for name in ("run", "dynamic"))
    last = first.wavelets[0].levels[0][0].last
    assert last.all() and second.arguments["refit"]
    assert torch.allclose(second.wavelets[0].levels[0][0].last, last, atol=1e-7)
    assert train(*again, "codec.learned_levels=1", codec=None, name="other", check=False).refused("not the codec")
