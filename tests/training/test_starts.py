import pytest
import torch
import yaml
from compressai.models import ScaleHyperprior
from compressai.zoo import image as zoo
from support import checkpoint, column, photo, rows, save

from proxiqa import load_model
from proxiqa.codecs.compressai import balle
from proxiqa.io.images import to_tensor


@pytest.mark.parametrize("codec", ["bls", "bmshj"])
def test_the_papers_codecs_start_as_working_ones_with_the_same_weights_names(train, trained, tmp_path, codec):
    said = train(f"codec={codec}", "codec.channels=48", "metric=mse", "steps=2", "report=true", codec=None).out
    *table, conventions = said.splitlines()
    ours, theirs = ([float(word) for word in line.split()[-2:]] for line in table[-2:])
    assert conventions == "Conventions: psnr in RGB, 8 bits."
    assert table[-1].startswith("JPEG") and ours[0] <= theirs[0] < 1.1 * ours[0]
    assert ours[1] > theirs[1] - 3 and ours[1] == pytest.approx(column(tmp_path / "run", "val/psnr")[0], abs=0.1)
    assert ours[0] == pytest.approx(column(tmp_path / "run", "val/bpp")[0], rel=0.05)
    assert checkpoint(tmp_path / "run")["state_dict"].keys() == checkpoint(trained(codec))["state_dict"].keys()

    train(f"init={tmp_path}/run", "metric=mse", "steps=1", codec=None, name="more")
    assert yaml.safe_load((tmp_path / "more/config.yaml").read_text())["codec"]["start"] == "transform"


@pytest.mark.parametrize("codec", ["bls", "bmshj"])
def test_spare_channels_rest_at_first_without_changing_the_picture(train, cli, tmp_path, monkeypatch, codec):
    def spare_outputs():
        last = load_model(tmp_path / "run").codec.network.g_s[-1]
        return last.weight[64:].abs().sum()

    monkeypatch.setattr(balle, "_NARROW_STEPS", 3)
    train(f"codec={codec}", "codec.channels=72", "metric=mse", "steps=2", "data.val_images=0", codec=None)
    assert spare_outputs() == 0
    model, images, quality = load_model(tmp_path / "run").codec, to_tensor(photo(64, 64)), torch.zeros(1)
    whole = model.synthesise(model.analyse(images, quality), quality)
    model.start = "transform"
    model.on_training_start(2)
    assert torch.allclose(model.synthesise(model.analyse(images, quality), quality), whole, atol=1e-5)
    cli("train", f"resume={tmp_path}/run", "steps=5", check=True)
    assert spare_outputs() > 0


def test_updating_the_tables_keeps_the_steps_on_which_a_transform_start_was_trained():
    torch.manual_seed(0)
    codec, images, quality = balle.Bls(24), to_tensor(photo(64, 64)), torch.zeros(1)
    codec.start = "transform"
    codec.aim(images, 0.001)
    in_training = codec.train()(images, quality)
    codec.update()
    afterwards = codec.eval()(images, quality)
    assert torch.allclose(afterwards.images, in_training.images, atol=1e-5)
    assert afterwards.bits.item() == pytest.approx(in_training.bits.item(), rel=1e-3)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 3), (2, 4)])
def test_the_hyperprior_trains_on_a_batch_as_on_the_picture_that_it_was_cut_from(rows, columns):
    torch.manual_seed(0)
    codec, quality = balle.Bmshj(16), torch.zeros(1)
    codec.start = "transform"
    codec.aim(to_tensor(photo()), 0.01)
    latent = codec.analyse(to_tensor(photo(64 * columns, 64 * rows)), quality)
    crops = torch.cat([crop for row in latent.split(4, dim=2) for crop in row.split(4, dim=3)])
    in_training = codec.train().quantise(crops, quality)[1]
    assert len(in_training) == rows * columns
    assert in_training.sum().item() == pytest.approx(codec.eval().quantise(latent, quality)[1].item(), rel=1e-3)


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ("", 150),
        ("metric=ssim", 300),
        ("codec=lite", 300),
        ("codec=bls", 500),
        ("codec=bls codec.start=random", 300),
        ("codec=bmshj init=some/run", 300),
    ],
)
def test_only_a_transform_start_takes_more_steps_by_default(cli, words, steps):
    assert cli("train", *words.split(), "--cfg", "job", "--resolve", check=True).out.startswith(f"steps: {steps}\n")


def test_a_sweep_ends_with_its_curves_against_jpeg_and_against_mse(train, tmp_path):
    sweep = ["-m", "codec=bls", "codec.channels=48", "metric=mse,ssim", "lmbda=0.0005,0.02", "proxy=direct", "steps=1"]
    said = train(*sweep, "report=true", codec=None).out.partition("The sweep")[2]
    assert "against jpeg" in said and "against bls for mse" in said
    measured = rows(tmp_path / "run/evaluation/bd_rate.csv")
    assert {(row["codec"], row["metric"]) for row in measured} == {
        (f"bls for {loss}", metric) for loss in ("mse", "ssim") for metric in ("ssim", "psnr")
    }
    assert all(f"{abs(float(row['bd_rate'])):.1f}" in said for row in measured)
    assert (tmp_path / said.partition("plot:")[2].split()[0]).stat().st_size


@pytest.mark.slow
def test_the_small_reproduction_fine_tunes_each_rates_ancestor_and_ends_on_the_test_images(train, tmp_path):
    save(tmp_path / "test/only.png", photo(96, 64))
    curves = "experiment/paper-small=bls-ancestor,bls-mse,bls-ssim"
    words = ["experiment=paper-small", curves, "lmbda=0.002,0.02", "codec.channels=24", "data=sample", "steps=1"]
    words += ["++proxy.warmup=0", "data.val_images=0"]
    assert train("metric=mse", f"test_root={tmp_path / 'none'}", check=False).refused("test_root", "none")
    words += [f"test_root={tmp_path / 'test'}"]
    train(*words, codec=None)
    config = yaml.safe_load((tmp_path / "run/bls-ssim-0.02/config.yaml").read_text())
    assert config["init"] == str(tmp_path / "run/bls-ancestor-0.02") and config["lmbda"] == 0.02
    said = train(*words, curves.replace("bls-ancestor,", ""), "report=true", codec=None).out
    assert len(list(tmp_path.glob("run/*/model.safetensors"))) == 6
    against_mse = said.partition("against bls for mse")[2]
    assert all(name in against_mse for name in ("jpeg2000", "hevc444", "hevc420", "bls for ssim"))
    assert {row["image"] for row in rows(tmp_path / "run/evaluation/points.csv")} == {"only.png"}


@pytest.mark.parametrize(("anchors", "cause"), [("[jpeg,gif]", "gif"), ("[]", "empty"), ("[jpeg,jpeg]", "two")])
def test_wrong_anchors_are_refused_before_training(train, tmp_path, anchors, cause):
    assert train(f"anchors={anchors}", "report=true", check=False).refused("anchors", cause)
    assert not (tmp_path / "run/config.yaml").exists()


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    """Torch's cache, and a folder that stands for CompressAI's server."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    name = zoo.model_urls["bmshj2018-hyperprior"]["mse"][3].rpartition("/")[2]
    monkeypatch.setitem(zoo.model_urls["bmshj2018-hyperprior"]["mse"], 3, (tmp_path / "server" / name).as_uri())
    return tmp_path / "torch/hub/checkpoints" / name


def test_a_model_of_compressais_zoo_is_a_start_and_brings_its_lambda(train, shelf, tmp_path):
    network = ScaleHyperprior(128, 192).eval()
    network.update()
    shelf.parent.mkdir(parents=True)
    torch.save(network.state_dict(), shelf)
    start = ["init=compressai:bmshj2018-hyperprior:3", "metric=mse", "steps=1", "data.val_images=0"]
    train(*start, "optimizer.lr=1e-12", codec=None)
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["lmbda"] == 0.0067
    images = to_tensor(photo(64, 64))
    ours = load_model(tmp_path / "run").codec(images, torch.zeros(1)).images
    assert torch.allclose(ours, network(images)["x_hat"], atol=1e-4)
    assert train(*start, "codec=bls", codec=None, name="other", check=False).refused("not the codec")


def test_a_zoo_model_that_cannot_be_had_is_named(train, shelf, tmp_path):
    def refused(name, *words):
        return train(f"init=compressai:{name}", codec=None, check=False).refused(*words)

    assert refused("bmshj2018-hyperprior:3", "cannot download", str(shelf))
    (tmp_path / "server").mkdir()
    (tmp_path / "server" / shelf.name).write_text("a page that asks for a login")
    assert refused("bmshj2018-hyperprior:3", "cannot download", "hash") and not list(shelf.parent.iterdir())
    assert refused("bmshj2018-hyperprior:9", "from 1 to 8") and refused("bmshj:3", "bmshj2018-hyperprior")


def test_an_experiments_sizes_grow_its_start(train, tmp_path):
    train("experiment=standard2-mse", "data=sample", "data.batch_size=1", "data.crop=64", "steps=1", codec=None)
    assert load_model(tmp_path / "run").codec.arguments["decoder_4"] == [80, 160, 6]
