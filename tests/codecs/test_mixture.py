"""Cheng's mixture of Gaussians: against CompressAI's formula, and as real files."""

import numpy as np
import pytest
import torch
from compressai.entropy_models import GaussianMixtureConditional
from compressai.models import Cheng2020Anchor
from hypothesis import given
from hypothesis import strategies as st
from support import photo

from proxiqa import load_model
from proxiqa.codecs.compressai import ChengGmm
from proxiqa.codecs.entropy import mixture
from proxiqa.codecs.entropy.symbols import LIMIT, SymbolReader, SymbolWriter
from proxiqa.io.images import to_pixels, to_tensor


def drawn(seed, width, count=600):
    """The scales, means and logits of mixtures, each K×n, and a symbol from each."""
    torch.manual_seed(seed)
    scales, means, logits = (
        width * torch.rand(3, count) + 0.11,
        3 * width * torch.randn(3, count),
        torch.randn(3, count),
    )
    chosen = torch.multinomial(logits.T.softmax(dim=1), 1).T
    return torch.stack([scales, means, logits]).double(), torch.normal(means, scales).gather(0, chosen)[0].round()


def test_the_likelihood_is_compressais():
    parameters, symbols = drawn(0, 2)
    scales, means, logits = parameters.float().view(3, 1, -1, 1, 1)
    weights = parameters[2].float().softmax(dim=0).view_as(logits)
    expected = GaussianMixtureConditional()._likelihood(symbols.view(1, -1, 1, 1), scales, means, weights)
    assert torch.allclose(
        mixture.likelihood(symbols[None], *parameters[:, None].float()), expected.flatten(), atol=1e-6
    )


@pytest.mark.parametrize("width", [0.1, 3, 20])
def test_the_tables_cost_what_the_formula_says(width):
    (parameters, symbols), writer = drawn(1, width), SymbolWriter()
    mixture.MixtureTables().write(symbols, parameters, writer)
    ideal = -mixture.likelihood(symbols[None], *parameters[:, None]).log2().sum() / 8
    assert len(writer.finish()) == pytest.approx(ideal.item(), rel=0.002, abs=5)


@given(seed=st.integers(0, 99), width=st.sampled_from([0, 1, 4000]), stray=st.integers(-LIMIT, LIMIT))
def test_any_symbol_comes_back_under_any_mixture(seed, width, stray):
    (parameters, symbols), writer, tables = drawn(seed, width, 12), SymbolWriter(), mixture.MixtureTables()
    symbols = symbols.clamp(-LIMIT, LIMIT).index_fill(0, torch.tensor(3), stray)
    tables.write(symbols, parameters, writer)
    reader = SymbolReader(writer.finish())
    assert torch.equal(tables.read(parameters, reader).float(), symbols) and reader.checksum == writer.checksum


@pytest.mark.parametrize("attention", [False, True])
def test_fresh_weights_are_a_transform_codec(attention):
    torch.manual_seed(0)
    codec, images = ChengGmm(24, attention=attention), to_tensor(photo(64, 64)).contiguous()
    codec.start = "transform"
    codec.aim(images, 0.05)
    blocks = torch.nn.functional.avg_pool2d(images, 8).repeat_interleave(8, 2).repeat_interleave(8, 3)

    assert (codec.eval()(images, torch.zeros(1)).images - images).square().mean() < (blocks - images).square().mean()


def test_a_run_starts_from_compressais_weights_and_its_files_are_what_it_estimated(train, tmp_path):
    torch.manual_seed(0)
    single = Cheng2020Anchor(6)
    with torch.no_grad():
        single.g_a[-1].weight *= 2 / single.g_a(to_tensor(photo(64, 64))).std()  # for symbols other than 0
        single.entropy_parameters[-1].bias[:6] = 3
    torch.save(single.state_dict(), tmp_path / "single.pth")
    short = ["codec=cheng2020-gmm", "codec.N=6", "metric=mse", "steps=1", "data.val_images=0"]
    train(*short, "codec.K=1", f"codec.weights={tmp_path}/single.pth", codec=None, name="one")
    train(*short, f"init={tmp_path}/one", "codec.K=3", codec=None)
    model, rgb = load_model(tmp_path / "run"), photo(250, 130)
    assert model.codec.arguments["K"] == 3
    assert torch.allclose(model.codec.network.g_s[0].conv1.weight, single.g_s[0].conv1.weight, atol=1e-3)
    data, estimate = model.compress(rgb), model.codec(to_tensor(rgb), torch.zeros(1))
    assert len(data) > 300 and len(data) - 27 == pytest.approx(estimate.bits.item() / 8, rel=0.01, abs=4)
    assert np.abs(model.decode(data).rgb.astype(int) - to_pixels(estimate.images)[0]).max() <= 1
