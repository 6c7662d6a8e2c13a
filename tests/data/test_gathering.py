import hashlib
import io
import subprocess
import tarfile

import numpy as np
import pytest
from support import photo, save

from proxiqa import ProxiqaError
from proxiqa.data.gathering import gather
from proxiqa.data.module import ImageData
from proxiqa.data.open_sets import OPEN_SETS, Archive, OpenSet
from proxiqa.io.images import encode, find_images, read_rgb

TEXTURE = np.random.default_rng(0).integers(256, size=(60, 60, 3), dtype=np.uint8).repeat(4, 0).repeat(4, 1)


def tar(path, files):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


def served(path, members, kind, **options):
    return OpenSet("open/set", Archive(path.as_uri(), path.name, **options), members, kind, "someone; CC0")


def test_photos_are_halved_and_tiled_and_lose_their_copies_and_their_sky(tmp_path):
    scene = np.tile(TEXTURE, (2, 8, 1))
    scene[:, 960:] = 200
    jpeg = encode(scene, "JPEG", quality=90)
    files = {"r/all/a.JPG": jpeg, "r/all/copy.jpg": jpeg, "r/all/broken.jpg": jpeg[:500]}
    files |= {"r/thumbs/b.jpg": encode(scene[::-1], "JPEG"), "r/all/small.jpg": encode(TEXTURE, "JPEG")}
    wide = served(tar(tmp_path / "set.tar.gz", files), r"all/.+\.jpg", "photos")
    assert gather(wide, tmp_path / "data") == 1
    (tile,) = map(read_rgb, find_images(tmp_path / "data/open/set"))
    assert tile.shape == (240, 480, 3) and np.corrcoef(tile.ravel(), scene[::2, :960:2].ravel())[0, 1] > 0.7
    assert "someone; CC0" in (tmp_path / "data/open/set/CREDIT.txt").read_text()


def test_graphics_come_out_of_a_real_debian_package_and_lie_on_white(tmp_path):
    alpha = np.where(np.arange(240) < 120, 255, 0).astype(np.uint8)
    save(tmp_path / "package/usr/share/art.png", np.dstack([TEXTURE, np.tile(alpha, (240, 1))]))
    (tmp_path / "package/DEBIAN").mkdir(mode=0o755)
    control = "Package: art\nVersion: 1\nArchitecture: all\nMaintainer: a <a@example.org>\nDescription: art\n"
    (tmp_path / "package/DEBIAN/control").write_text(control)
    try:
        subprocess.run(["dpkg-deb", "-Zxz", "--build", tmp_path / "package", tmp_path / "art.deb"], check=True)
    except FileNotFoundError:
        pytest.skip("needs dpkg-deb")
    digest = hashlib.sha256((tmp_path / "art.deb").read_bytes()).hexdigest()[:16]
    with pytest.raises(ProxiqaError, match="cannot download"):
        gather(served(tmp_path / "art.deb", r"share/.+", "graphics", sha256="0" * 16), tmp_path / "data")
    gather(served(tmp_path / "art.deb", r"share/.+", "graphics", sha256=digest), tmp_path / "data")
    (tile,) = map(read_rgb, find_images(tmp_path / "data/open/set"))
    assert np.array_equal(tile[:, :120], TEXTURE[:, :120]) and (tile[:, 120:] == 255).all()


def test_an_archive_that_is_cut_off_leaves_no_folder(tmp_path):
    files = {f"r/{number}.png": encode(photo(64 + number, 64), "PNG") for number in range(9)}
    path = tar(tmp_path / "set.tar.gz", files)
    path.write_bytes(path.read_bytes()[:40_000])
    with pytest.raises(ProxiqaError, match="damaged"):
        gather(served(path, r".+\.png", "lossless"), tmp_path / "data")
    assert not (tmp_path / "data/open/set").exists()


def test_the_command_takes_archives_from_its_folder_and_no_test_image_for_training(cli, tmp_path):
    png, wanted = encode(TEXTURE, "PNG"), ("cid22-train", "clic-train")
    held_out = ("kodak/1.png", "CID22/CID22-512/validation/2.png", "clic2025/final-test/3.png")
    files = {f"r/{name}": png + name.encode() for name in held_out}
    files |= {"r/CID22/CID22-512/training/a.png": png, "r/clic2025/validation/b.png": png}
    tar(tmp_path / "downloads" / OPEN_SETS[0].archive.name, files)
    for source in OPEN_SETS:
        if source.folder not in wanted:
            (tmp_path / source.folder).mkdir(parents=True)
    assert cli("gather", tmp_path).out.count("already there") == len(OPEN_SETS) - 2
    assert {path.name: path.read_bytes() for path in tmp_path.rglob("*.png")} == {"a.png": png, "b.png": png}


def test_extra_folders_are_weighted_if_they_are_there(tmp_path):
    save(tmp_path / "dark/a.png", np.zeros((16, 16, 3), np.uint8))
    save(tmp_path / "light/a.png", np.full((16, 16, 3), 255, np.uint8))
    extra = {str(tmp_path / "light"): 0.25, str(tmp_path / "absent"): 9}
    data = ImageData("folder", 8, str(tmp_path / "dark"), 500, val_images=0, prepare="none", extra=extra)
    assert data.batches[1].images.mean().item() == pytest.approx(0.2, abs=0.05) and "absent" not in data.source
