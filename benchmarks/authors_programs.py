"""The features of BRISQUE, NIQE, DIIVINE and BLIINDS-II against their authors' MATLAB programs, run by Octave.

python benchmarks/authors_programs.py TOOLBOX PYRTOOLS OUT.json

TOOLBOX is a clone of dsoellinger/blind_image_quality_toolbox, and PYRTOOLS one of
LabForComputationalVision/matlabPyrTools. Octave needs its package `image`. OUT.json gets the programs' values.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from scipy.io import savemat
from skimage.data import astronaut

from proxiqa.io.images import to_tensor
from proxiqa.metrics.fitted.recipes import recipe
from proxiqa.metrics.no_reference import NoReference

# What Octave lacks.
STAND_INS = {
    "nanmean": "function m = nanmean(x)\nm = mean(x(all(isfinite(x), 2), :), 1);",
    "nancov": "function c = nancov(x)\nc = cov(x(all(isfinite(x), 2), :));",
    "dct2": "function y = dct2(x)\nd = sqrt([1; 2; 2; 2; 2] / 5) .* cos((0:4)' * (0.5:4.5) * pi / 5); y = d * x * d';",
    "blkproc": """function out = blkproc(x, b, e, f)
        x = padarray(padarray(x, mod(-size(x), b), 0, 'post'), e); n = (size(x) - 2 * e) ./ b;
        for i = 1:n(1), for j = 1:n(2)
        c{i, j} = f(x((i - 1) * b(1) + (1:b(1) + 2 * e(1)), (j - 1) * b(2) + (1:b(2) + 2 * e(2))));
        end, end, out = cell2mat(c);""",
}
#: Each model's folder, the width and height of its picture, and the call that gives its values.
PROGRAMS = {
    "brisque": ("brisque", 203, 150, "brisque_feature(double(rgb2gray(x)))"),
    "niqe": ("niqe", 300, 200, "computequality(x, 96, 96, 0, 0, mu_prisparam, cov_prisparam)"),
    "diivine": ("divine", 131, 120, "divine_feature_extract(x)"),
    "bliinds2": ("bliinds2", 67, 50, "bliinds2_feature_extraction(rgb2gray(x))"),
}
toolbox, pyrtools, out = (Path(each).resolve() for each in sys.argv[1:4])
pristine = out.with_suffix(".mat")  # a made-up one, so that a test needs no file of the authors'
savemat(pristine, {"mu_prisparam": np.full((1, 36), 0.5), "cov_prisparam": np.eye(36) / 100})


def octave(package: str, call: str, rgb: np.ndarray) -> np.ndarray:
    with TemporaryDirectory() as folder:
        # Octave has no `import`, so the package's files are put side by side.
        sources = {path.stem: path.read_text("latin-1") for path in (toolbox / f"+{package}").glob("*.m")}
        for name, source in (sources | STAND_INS).items():
            Path(folder, f"{name}.m").write_text(re.sub(r"(?m)^\s*import .*", "", source))
        Image.fromarray(rgb).save(Path(folder, "x.png"))
        code = f"pkg load image; addpath('{pyrtools}'); load('{pristine}'); x = imread('x.png'); "
        code += f"dlmwrite('values', {call}, 'precision', 10)"
        done = subprocess.run(["octave", "--quiet", "--eval", code], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return np.loadtxt(Path(folder, "values"), delimiter=",", ndmin=1)


values = {}
for name, (package, width, height, call) in PROGRAMS.items():
    rgb = astronaut()[20 : 20 + height, 60 : 60 + width]
    theirs, image = octave(package, call, rgb), to_tensor(rgb)
    model = NoReference(name, str(pristine)) if name == "niqe" else recipe(name)[0]().features
    ours = model(image, image).flatten().numpy()
    errors = np.abs(ours / theirs - 1)
    print(f"{name}: {len(theirs)} values; largest relative error {errors.max():.1e}, in number {errors.argmax() + 1}")
    values[name] = {"size": [width, height], "values": theirs.tolist()}
out.write_text(json.dumps(values) + "\n")
