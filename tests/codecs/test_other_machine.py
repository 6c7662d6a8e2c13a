"""Files of ``lifting`` and ``cheng2020-gmm``, as the release that brought them wrote them, on other CPU kernels."""

import lzma

import numpy as np
import pytest
from PIL import Image
from support import FIXTURES, OTHER_MACHINE, photo, python

from proxiqa import load_model

FILES = {"lifting": "lifting", "lifting-lossless": "lifting", "cheng2020-gmm": "cheng2020-gmm"}
PROGRAM = f"""
import numpy, pathlib, proxiqa
for file, model in {FILES}.items():
    model = proxiqa.load_model(model + ".safetensors")
    numpy.save(file, model.decompress(pathlib.Path({str(FIXTURES)!r}, f"pxq-1-{{file}}.pxq").read_bytes()))
pathlib.Path("there.pxq").write_bytes(proxiqa.load_model("lifting.safetensors").compress(numpy.load("rgb.npy"), 100))
"""


@pytest.mark.slow
def test_stored_files_decode_there_and_a_lossless_file_from_there_decodes_here(tmp_path):
    for model in set(FILES.values()):
        packed = FIXTURES / f"model-1-{model}.safetensors.xz"
        (tmp_path / f"{model}.safetensors").write_bytes(lzma.decompress(packed.read_bytes()))
    np.save(tmp_path / "rgb.npy", rgb := photo(120, 90, "coffee.png"))
    python("-c", PROGRAM, env=OTHER_MACHINE, cwd=tmp_path)
    for file in FILES:
        error = np.load(tmp_path / f"{file}.npy").astype(int) - Image.open(FIXTURES / f"pxq-1-{file}.png")
        assert np.abs(error).max() <= (0 if "lossless" in file else 1), file
    here = load_model(tmp_path / "lifting.safetensors")
    assert np.array_equal(here.decompress((tmp_path / "there.pxq").read_bytes()), rgb)
