"""Packing luma, planes and clips into frames of three channels loses nothing."""

import itertools

import numpy as np
import pytest
import torch

from proxiqa.io.ycbcr import CHOICES, Convention
from proxiqa.io.yuv import SUBSAMPLING, Layout
from proxiqa.metrics.forms import Form


@pytest.mark.parametrize("chroma", SUBSAMPLING)
def test_any_code_values_come_back(chroma):
    random = np.random.default_rng(0)
    for convention in itertools.starmap(Convention, itertools.product(*CHOICES.values())):
        width, height, peak = *random.integers(9, 20, 2), 2**convention.depth - 1
        codes = [
            random.integers(peak + 1, size=(2, 3, 1, *shape))
            for shape in Layout(chroma, 8, False).shapes(width, height)
        ]
        planes = [torch.tensor(each) / peak for each in codes]
        form = Form.of(planes, planes, convention)
        assert form == Form(chroma, 3, convention) == Form.from_tensor(form.tensor())
        for found, expected in zip(form.frames(form.rounded(form.pack(planes))).yuv.planes(), codes, strict=True):
            assert np.array_equal(found, expected.reshape(6, *expected.shape[3:]))
