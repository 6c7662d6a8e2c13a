"""The trellis, the transforms, the search and the encoders' hooks, each against a slow or an outside truth."""

import io
import itertools

import jpeglib
import numpy as np
import pytest
import scipy.fft
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import photo

from proxiqa.io.images import Picture, decode
from proxiqa.io.jpeg_levels import write_levels
from proxiqa.tuning import objective
from proxiqa.tuning.dct import dct, in_raster, inverse_dct
from proxiqa.tuning.heif.avif import Avif
from proxiqa.tuning.heif.heic import Heic
from proxiqa.tuning.heif.steering import Weights
from proxiqa.tuning.jpeg import trellis
from proxiqa.tuning.losses import SquaredError
from proxiqa.tuning.planes import plane_gradients, to_planes
from proxiqa.tuning.quadratic import Curvature
from proxiqa.tuning.search import Dial, OverScore, UnderSize, search

seeds = st.integers(0, 2**31)


def _bits(levels, lengths):
    total, run = 0.0, 0
    for level in levels[1:]:
        if level:
            size = abs(level).bit_length()
            total, run = total + run // 16 * lengths[15][0] + lengths[run % 16][size] + size, 0
        else:
            run += 1
    return total + (lengths[0][0] if run else 0)


@given(seeds)
def test_the_trellis_finds_the_cheapest_block(seed):
    random = np.random.default_rng(seed)
    places = random.choice(np.arange(1, 64), 4, replace=False)
    targets, weights, lengths = np.zeros(64), random.uniform(1, 12, 64), random.uniform(1, 9, (16, 11))
    targets[places] = random.normal(0, 2, 4)

    def cost(levels):
        return _bits([int(each) for each in levels], lengths) + weights @ (levels - targets) ** 2

    def block(values):
        levels = np.zeros(64)
        levels[places] = values
        return levels

    options = [{0, round(each), round(each) - np.sign(round(each))} for each in targets[places]]
    inputs = (torch.tensor(each).float() for each in (3 * targets[None], weights[None] / 9, np.full(64, 3), lengths))
    found = trellis.quantise(*inputs)[0].numpy()
    assert cost(found) == pytest.approx(min(cost(block(each)) for each in itertools.product(*options)), abs=1e-3)


def test_the_code_lengths_predict_libjpegs_file():
    blocks = dct(to_planes(photo(), False)[0])
    levels = (blocks / 12).round().short()
    levels[:, 0] = 0
    lengths = trellis.code_lengths(levels).tolist()
    file = write_levels([in_raster(levels).view(32, 32, 8, 8).numpy()], np.full((1, 8, 8), 12), 256, 256, False)
    scan = len(file) - file.index(b"\xff\xda")
    assert 8 * scan == pytest.approx(sum(1 + _bits(row, lengths) for row in levels.tolist()), rel=0.02)


def test_blocks_are_libjpegs_and_scipys(tmp_path):
    rgb = photo(43, 29)
    luma = to_planes(rgb, True)[0]
    assert np.allclose(in_raster(dct(luma))[0], scipy.fft.dctn(luma[:8, :8].numpy(), norm="ortho"), atol=1e-3)
    assert torch.allclose(inverse_dct(dct(luma), luma), luma, atol=1e-3)
    Image.fromarray(rgb).save(tmp_path / "a.jpg", quality=100, subsampling="4:4:4")
    theirs = jpeglib.read_dct(str(tmp_path / "a.jpg"))
    for plane, blocks in zip(to_planes(rgb, False), (theirs.Y, theirs.Cb, theirs.Cr)):
        assert np.abs(in_raster(dct(plane)).numpy() - blocks.reshape(-1, 8, 8)).max() < 3
    file = write_levels([theirs.Y, theirs.Cb, theirs.Cr], np.ones((3, 8, 8)), 43, 29, False)
    assert np.array_equal(Image.open(io.BytesIO(file)), Image.open(tmp_path / "a.jpg"))


@pytest.mark.parametrize("size", [(6, 8), (7, 9), (1, 1)])
def test_a_planes_gradient_is_that_through_a_decoder(size):
    luma = torch.zeros(size, requires_grad=True)
    chroma = torch.zeros(2, *(-(-length // 2) for length in size), requires_grad=True)
    cb, cr = F.interpolate(chroma[None], scale_factor=2, mode="bilinear")[0, :, : size[0], : size[1]]
    rgb = torch.stack([luma + 1.402 * cr, luma - 0.344136 * cb - 0.714136 * cr, luma + 1.772 * cb])
    rgb.backward(gradient := torch.randn(3, *size, generator=torch.Generator().manual_seed(0)))
    for found, expected in zip(plane_gradients(gradient, True), (luma.grad, *chroma.grad)):
        assert torch.allclose(found, expected, atol=1e-4)


def test_tiles_change_nothing_for_a_squared_error(monkeypatch):
    rgb, decoded, weights = photo(96, 80), photo(96, 80, "coffee.png"), torch.rand(80, 96)
    whole = objective.Objective(rgb, [(1, SquaredError(weights))]).gradient(decoded)
    monkeypatch.setattr(objective, "_TILE_SIDE", 37)
    assert torch.allclose(objective.Objective(rgb, [(1, SquaredError(weights))]).gradient(decoded), whole, atol=1e-9)
    assert (whole.permute(1, 2, 0).numpy() * (decoded - rgb.astype(float))).sum() == pytest.approx(1, rel=1e-3)


def test_the_weights_of_a_quadratic_are_recovered():
    random = torch.Generator().manual_seed(0)
    true = torch.outer(*((1.5 * torch.rand(count, generator=random)).exp() for count in (500, 64)))
    curvature, error = Curvature(), 5 * torch.randn(500, 64, generator=random)
    curvature.observe(error, 2 * true * error)
    assert (curvature.weights() / true).log().abs().max() < 0.15


@given(st.floats(0.005, 0.1), st.integers(50, 30_000), st.integers(1, 100), st.integers(1, 12))
def test_a_search_finds_an_allowed_file_if_there_is_one(slope, limit, start, tries):
    dial = Dial(lambda setting: bytes(round(100 * np.exp(slope * setting / 2))), 1, 100, 1, 0.02)
    every = [dial.code(setting) for setting in range(1, 101)]
    for goal in (UnderSize(limit, len, aim=0), OverScore(limit, len, limit, aim=0)):
        assert (goal.best(file for _, file in search(dial, goal, start, tries)) is None) == (goal.best(every) is None)
        assert goal.best(file for _, file in search(dial, goal, start, 100)) == goal.best(every)


@pytest.mark.parametrize("format", [Avif, Heic])
def test_the_encoder_heeds_the_weights(format):
    rgb = np.tile(photo(128, 128), (1, 2, 1))
    encoder, weight = format(Picture(rgb), rgb, "psnr", 1), torch.ones(16, 32)
    weight[:, :16] = 8
    decoded = decode(encoder._file(to_planes(rgb, True), 50, True, Weights(weight, torch.ones(16, 32))))
    left, right = (to_planes(decoded, True)[0] - to_planes(rgb, True)[0]).square().chunk(2, dim=1)
    assert left.mean() < 0.7 * right.mean()
