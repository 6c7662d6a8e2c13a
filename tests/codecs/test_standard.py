"""What holds for `standard` by its construction, whatever its weights."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photo

from proxiqa import load_model
from proxiqa.codecs.entropy.checkerboard import Checkerboard
from proxiqa.codecs.entropy.exact import exact_copy
from proxiqa.codecs.layers import convolve, depthwise, fold
from proxiqa.codecs.standard import Standard
from proxiqa.codecs.standard.lapped import Lapped


@pytest.fixture(scope="module")
def model(trained):
    return load_model(trained("standard"))


def psnr(model, rgb, quality):
    return 10 * np.log10(255**2 / np.square(model.decode(model.compress(rgb, quality)).rgb - rgb.astype(float)).mean())


@given(side=st.sampled_from([4, 8]), rows=st.integers(1, 3), columns=st.integers(1, 3), seed=st.integers(0, 99))
def test_the_transform_is_invertible_up_to_the_border_and_leaves_flat_colours_alone(side, rows, columns, seed):
    torch.manual_seed(seed)
    lapped = Lapped(side).requires_grad_(False)
    for weights in lapped.parameters():
        weights.normal_(0, 0.02)
    analysis, synthesis = lapped.matrices()
    quarters = fold(torch.rand(1, rows * side, columns * side, 3), side // 2)
    assert torch.allclose(lapped.synthesise(lapped.analyse(quarters, analysis), synthesis), quarters, atol=1e-4)
    colour = torch.rand(3)
    flat = lapped.analyse(fold(colour.expand(1, rows * side, columns * side, 3), side // 2), analysis)
    assert torch.allclose(flat[..., :3], colour, atol=1e-5) and flat[..., 3:].abs().max() < 1e-5


def test_every_pattern_can_be_reached(model):
    checkerboard = np.indices((64, 64)).sum(axis=0)[..., None] % 2 * np.array([255, 0, -255]) + [0, 0, 255]
    noise = np.random.default_rng(0).integers(256, size=(64, 64, 3))
    assert min(psnr(model, rgb.astype(np.uint8), 100) for rgb in (checkerboard, noise, photo(64, 64))) > 38


@given(colour=st.tuples(*[st.integers(0, 255)] * 3), quality=st.integers(0, 100))
def test_a_flat_picture_keeps_its_colour_at_any_quality(model, colour, quality):
    decoded = model.decode(model.compress(np.full((70, 130, 3), colour, np.uint8), quality)).rgb
    assert np.abs(decoded.astype(int) - colour).max() <= 1


@given(rows=st.integers(1, 6), columns=st.integers(1, 6), phase=st.integers(0, 1))
def test_filtering_one_phase_gives_the_bits_of_filtering_both(rows, columns, phase):
    torch.manual_seed(rows * columns)
    (layer,), values = exact_copy(torch.nn.Sequential(depthwise(5))), torch.randn(1, rows, columns, 5).double()
    board = Checkerboard(rows, columns, values.device)
    assert torch.equal(board.filtered(layer, board.split(values), phase), board.split(convolve(layer, values))[phase])


def test_a_larger_codec_starts_as_the_trained_one_and_all_its_units_can_learn():
    small = load_model("standard-mse").codec
    sizes = {"encoder_4": [50, 96, 3], "encoder_8": [100, 200, 2], "decoder_8": [97, 193, 4], "decoder_4": [72, 130, 4]}
    large = Standard(**sizes, context=70).eval()
    assert large.take_over(small)
    images, quality = torch.tensor(photo(64, 64)).permute(2, 0, 1)[None] / 255, torch.tensor([60.0])
    for found, expected in zip(large(images, quality), small(images, quality)):
        assert torch.allclose(found, expected, rtol=1e-4, atol=1e-4)
    (large(images, quality)[0] - images).square().sum().backward()
    assert large.decoder_4.exit.linear.weight.grad[:, 64:].abs().amax(dim=0).all()
    assert not Standard(context=32).take_over(small) and not Standard(hyper=12).take_over(small)
