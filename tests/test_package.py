import ast
import re
import shutil
import sys
import tomllib
from importlib.metadata import packages_distributions

from support import FIXTURES, QUICK, ROOT, photo, python, save

import proxiqa


def test_every_public_name_exists():
    assert all(getattr(proxiqa, name) for name in proxiqa.__all__)


def test_the_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("src", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")

    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}

    assert files(ROOT / "src/proxiqa") <= files(site / "proxiqa")
    assert files(ROOT / "conf") == files(site / "proxiqa/conf")
    # -S leaves out the editable install of the checkout.
    environment = {"PYTHONPATH": ":".join([str(site), *(path for path in sys.path if path.endswith("-packages"))])}
    python(
        "-S", "-m", "proxiqa", "train", *QUICK, "steps=1", "codec=lite", "proxy.warmup=1", env=environment, cwd=tmp_path
    )
    assert list(tmp_path.glob("lightning_logs/*/model.safetensors"))


def test_every_package_that_the_source_imports_is_declared():
    def canonical(requirement):
        return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (each for name, listed in project["optional-dependencies"].items() if name != "dev" for each in listed)
    declared, homes = (
        set(map(canonical, (*project["dependencies"], *extras))),
        {"pycvvdp": ["cvvdp"], **packages_distributions()},
    )
    imported = set()
    for node in (node for path in (ROOT / "src").rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            imported |= {name.partition(".")[0] for name in names}
    assert {"omegaconf", "torch"} <= imported
    for name in imported - sys.stdlib_module_names - {"proxiqa"}:
        assert declared & set(map(canonical, homes.get(name, [name]))), name


PLAIN = """
import sys
from proxiqa.errors import EXTRAS

import importlib.metadata
extras, version = " ".join(EXTRAS.values()).split(), importlib.metadata.version
sys.modules.update(dict.fromkeys(extras))  # as if they were not installed
importlib.metadata.version = lambda name: version("absent" if name in extras else name)
from PIL import Image
import proxiqa
from proxiqa.cli import main

def run(*words):
    try:
        main(words)
    except SystemExit as ending:
        return ending.code

assert not any(run(*words) for words in (["--help"], ["info", sys.argv[1]], ["info", "standard-mse"]))
picture = Image.open(sys.argv[1])
assert picture.format == "PXQ" and "torch" not in sys.modules
picture.save("pillow.png")
assert not run("decompress", sys.argv[1], "ours.png") and Image.open("ours.png").tobytes() == picture.tobytes()
assert not any(run(*words.split()) for words in ("compress a.png a.pxq", "decompress a.pxq b.png", "score a.png b.png"))
assert all(getattr(proxiqa, name) for name in proxiqa.__all__)
loss, images = proxiqa.ProxyLoss("vmaf"), [proxiqa.read_image(name) for name in ("a.png", "b.png")]
loss.update(*images)
assert loss(*images).isfinite().all()
assert run("train") == run("evaluate", ".", "--anchor", "jpeg", "--out", "out") == 1
"""


def test_the_plain_install_needs_no_extra_and_info_no_torch(tmp_path):
    save(tmp_path / "a.png", photo(216, 176))
    said = python("-c", PLAIN, FIXTURES / "pxq-1-standard-vmaf.pxq", cwd=tmp_path).stderr.splitlines()
    assert [line.partition("run: ")[2] for line in said if not line.startswith("Conventions: ")] == [
        f'pip install "proxiqa[{x}]"' for x in ("train", "evaluate")
    ]


def test_the_reference_has_every_public_name():
    assert set(re.findall(r"^#+ `(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)) == set(proxiqa.__all__)
