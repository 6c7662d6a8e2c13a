"""Videos and clips are scored as FFmpeg's own filters score them, with real motion."""

import csv
import json
import re

import numpy as np
import pytest
import torch
from support import CASES, ffmpeg, photo, save

from proxiqa import MeanScore, ProxiqaError, load_metric

WIDTH, HEIGHT, LENGTH = 216, 160, 5
MODELS = {
    "vmaf": "version=vmaf_v0.6.1",
    "vmaf_neg": "version=vmaf_v0.6.1neg",
    "vmaf_4k": "version=vmaf_4k_v0.6.1",
    "vmaf_phone": r"version=vmaf_v0.6.1\:enable_transform=true",
    "vmaf_v1": "version=vmaf_v1.0.16_3d0h",
}


def make_pair(folder, pixel_format="yuv420p"):
    """A pan that speeds up, and an encode of it."""
    still, reference, distorted = save(folder / "a.png", photo(300, 180)), folder / "a:b,[c].y4m", folder / "d'.mp4"
    pan = ["-vf", f"crop={WIDTH}:{HEIGHT}:2*n*n:n", "-frames", LENGTH, "-pix_fmt", pixel_format, "-strict", -1]
    ffmpeg("-loop", 1, "-i", still, *pan, reference)
    ffmpeg("-i", reference, "-vcodec", "libx264", "-crf", 33, "-threads", 1, distorted)
    return reference, distorted


def by_ffmpeg(reference, distorted, models=MODELS):
    """Each metric's scores of the frames, and of the whole."""
    listed = "|".join(rf"{model}\:name={name}" for name, model in models.items())
    graph = f"[0][1]libvmaf=model='{listed}':feature=name=float_ssim:log_fmt=json:log_path=log"
    graph += ";[0][1]psnr;[1][0]xpsnr"
    if distorted.suffix != ".y4m":  # xpsnr misreads a decoder's padded frames beyond 8 bits
        ffmpeg("-i", distorted, "-strict", -1, distorted := distorted.with_suffix(".y4m"))
    said = ffmpeg("-i", distorted, "-i", reference, "-lavfi", graph, "-f", "null", "-", cwd=reference.parent)
    log = json.loads((reference.parent / "log").read_text())
    keys = {**{name: name for name in models}, "ssim": "float_ssim"}
    frames = {name: [frame["metrics"][key] for frame in log["frames"]] for name, key in keys.items()}
    whole = {name: log["pooled_metrics"][key]["mean"] for name, key in keys.items()}
    luma, average = map(float, re.search(r" PSNR y:(\S+).* average:(\S+)", said).groups())
    return frames, {
        **whole,
        "psnr_y": luma,
        "psnr_yuv": average,
        "xpsnr": float(re.search(r"XPSNR +y: *(\S+)", said)[1]),
    }


def planes(path, pixel_format):
    """Y, Cb and Cr as 1×T×1×H×W in [0, 1]."""
    ffmpeg("-i", path, "-f", "rawvideo", "-pix_fmt", pixel_format, raw := path.with_suffix(".yuv"))
    deep, across = "10" in pixel_format, 2 if "42" in pixel_format else 1
    samples = np.fromfile(raw, "<u2" if deep else "u1").reshape(LENGTH, -1).astype(np.float32) / (1023 if deep else 255)
    luma, chroma = np.split(samples, [WIDTH * HEIGHT], axis=1)
    both = torch.tensor(chroma).view(1, LENGTH, 2, -1, WIDTH // across).split(1, dim=2)
    return (torch.tensor(luma).view(1, LENGTH, 1, HEIGHT, WIDTH), *both)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return make_pair(tmp_path_factory.mktemp("video"))


@pytest.fixture
def score(cli):
    return lambda *words: json.loads(cli("score", *words, "--json", check=True).out)[0]


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p10le"])
def test_files_raw_files_and_tensors_score_as_in_ffmpeg(score, tmp_path, pixel_format):
    reference, distorted = make_pair(tmp_path, pixel_format)
    frames, whole = by_ffmpeg(reference, distorted)
    row = score(reference, distorted, "--metric", ",".join(whole))
    assert {name: row[name] for name in whole} == pytest.approx(whole, abs=1e-3)
    for name, expected in frames.items():
        assert [frame[name] for frame in row["frames"]] == pytest.approx(expected, abs=1e-3), name

    tensors, depth = [planes(path, pixel_format) for path in (reference, distorted)], 10 if "10" in pixel_format else 8
    metrics = {name: load_metric(name).in_colour(depth=depth) for name in whole}
    assert {name: metric(*tensors).item() for name, metric in metrics.items()} == pytest.approx(whole, abs=1e-3)
    for name in ("vmaf", "psnr_y"):
        assert metrics[name](tensors[0][0], tensors[1][0]).item() == pytest.approx(whole[name], abs=1e-3)

    raw = score(reference.with_suffix(".yuv"), distorted, "--size", f"{WIDTH}x{HEIGHT}", "--pix-fmt", pixel_format)
    assert (raw["vmaf"], raw["psnr_yuv"]) == pytest.approx((whole["vmaf"], whole["psnr_yuv"]), abs=1e-3)


@pytest.mark.parametrize("name", ["vmaf", "vmaf_v1", "xpsnr"])
def test_no_motion_passes_from_one_clip_to_the_next(pair, name):
    metric, clips = load_metric(name), [planes(path, "yuv420p")[0] for path in pair]
    others = [each.flip(1, 3) for each in clips]
    mean, alone = MeanScore(metric), torch.cat([metric(*clips), metric(*others)])
    together = [torch.cat(both) for both in zip(clips, others)]
    assert metric(*together).tolist() == pytest.approx(alone.tolist(), abs=1e-4)
    assert mean(*together).item() == pytest.approx(alone.mean().item(), abs=1e-4)
    assert abs(alone[0] - metric(*(each[0] for each in clips)).mean()) > 0.5  # the same frames as stills


def test_clips_of_rgb_have_motion(tmp_path):
    frames = np.stack([photo(100, 64)[:, 9 * at : 9 * at + 64] for at in range(3)])
    for name, pixels in (("r", frames), ("d", frames // 32 * 32)):
        for at, rgb in enumerate(pixels):
            save(tmp_path / f"{name}{at}.png", rgb)
        ffmpeg("-i", tmp_path / f"{name}%d.png", "-pix_fmt", "yuv444p", tmp_path / f"{name}.y4m")
    expected = by_ffmpeg(tmp_path / "r.y4m", tmp_path / "d.y4m", {"vmaf": MODELS["vmaf"]})[1]["vmaf"]
    clips = [torch.tensor(each).permute(0, 3, 1, 2)[None] / 255 for each in (frames, frames // 32 * 32)]
    assert load_metric("vmaf")(*clips).item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("matrix", "levels"), [("bt601", "limited"), ("bt709", "full")])
def test_a_metric_of_rgb_reads_planes_by_their_stated_matrix_and_range(score, pair, matrix, levels):
    expected = score(*pair, "--metric", "psnr", "--matrix", matrix, "--range", levels)["psnr"]
    metric = load_metric("psnr").in_colour(matrix=matrix, range=levels)
    assert metric(*(planes(path, "yuv420p") for path in pair)).item() == pytest.approx(expected, abs=0.05)


def test_a_model_file_scores_as_in_libvmaf(cli, score, pair, tmp_path):
    model = tmp_path / "my: model's.json"
    for path in (model, pair[0].parent / "own.json"):
        path.write_bytes((CASES / "video/linear-model.json").read_bytes())
    frames, whole = by_ffmpeg(*pair, {"own": "path=own.json"})
    assert score(*pair, "--metric", f"{model},vmaf")[model.stem] == pytest.approx(whole["own"], abs=1e-3)
    stills = load_metric(model)(*(planes(path, "yuv420p")[0][0] for path in pair))
    assert stills[0].item() == pytest.approx(frames["own"][0], abs=1e-3) and stills[2] < frames["own"][2] - 1
    model.write_text('{"a": 1}')
    assert cli("score", *pair, "--metric", model).refused("not a single model of libvmaf")


def test_tags_containers_and_a_late_start_change_nothing(score, pair, tmp_path):
    expected = score(*pair, "--metric", "vmaf,psnr_yuv,psnr", "--matrix", "bt709")
    tagged = ["-bsf", "h264_metadata=matrix_coefficients=1:video_full_range_flag=0"]
    for name in ("late.mkv", "late.ts"):
        ffmpeg("-i", pair[1], "-c", "copy", *tagged, "-output_ts_offset", 7.013, tmp_path / name)
        assert score(pair[0], tmp_path / name, "--metric", "vmaf,psnr_yuv,psnr")["frames"] == expected["frames"]
    assert score(pair[1], pair[1])["psnr_yuv"] == float("inf")


def test_another_depth_or_range_is_converted(cli, score, pair, tmp_path):
    full = ["-vf", "scale=out_range=pc,format=yuv444p10le", "-color_range", "pc"]
    ffmpeg("-i", pair[1], *full, "-vcodec", "ffv1", tmp_path / "a.mkv")
    outcome = cli("score", pair[0], tmp_path / "a.mkv", "--json", check=True)
    assert "a.mkv is converted to yuv444p10le, limited range" in outcome.err
    ffmpeg("-i", pair[1], "-vf", "limiter=16:235:1", tmp_path / "a.y4m")  # full range has no room for overshoot
    assert json.loads(outcome.out)[0]["vmaf"] == pytest.approx(score(pair[0], tmp_path / "a.y4m")["vmaf"], abs=0.01)


def test_folders_of_videos_and_a_row_for_each_frame(cli, score, pair, tmp_path):
    for folder, path in zip("rd", pair):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"a{path.suffix}").write_bytes(path.read_bytes())
    said = cli("score", tmp_path / "r", tmp_path / "d", "--csv", "--frames", "--metric", "vmaf_blend", check=True).out
    expected = [(each["vmaf"] + each["vmaf_neg"]) / 2 for each in score(*pair, "--metric", "vmaf,vmaf_neg")["frames"]]
    assert [float(row["vmaf_blend"]) for row in csv.DictReader(said.splitlines())] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (["-frames", 4], ["lengths differ", "5 frames", " 4"]),
        (["-vf", "tpad=stop=30"], ["lengths differ", "5 frames", " 35"]),
        (["-s", "108x48"], ["sizes differ", "216×160", "108×48"]),
        (["-vf", "setpts=N/30/TB", "-r", 30], ["frame rates differ", "25", "30"]),
        (["-vf", r"tpad=stop=1,select=not(eq(n\,3))", "-fps_mode", "passthrough"], ["dropped", "frame 4"]),
    ],
)
def test_videos_that_do_not_match_are_refused(cli, pair, tmp_path, change, words):
    ffmpeg("-i", pair[0], *change, "-vcodec", "ffv1", tmp_path / "other.mkv")
    assert cli("score", pair[0], tmp_path / "other.mkv").refused(*words)


def test_bad_videos_are_refused(cli, pair, tmp_path):
    (cut := tmp_path / "cut.y4m").write_bytes(pair[0].read_bytes()[:-9])
    assert cli("score", cut, cut).refused("cut.y4m is cut off")
    (raw := tmp_path / "a.yuv").write_bytes(bytes(WIDTH * HEIGHT * 2))
    assert cli("score", raw, raw).refused("--size", "--pix-fmt")
    assert cli("score", raw, raw, "--size", "216x160", "--pix-fmt", "yuv420p").refused("no whole number")
    assert cli("score", raw, raw, "--size", "216x160", "--pix-fmt", "nope").refused("nope")
    (text := tmp_path / "text.mp4").write_text("no video")
    assert cli("score", pair[0], text).refused("cannot read", "text.mp4")
    for name, size in (("1.h264", "96x96"), ("2.h264", "64x64")):
        ffmpeg("-i", pair[0], "-s", size, tmp_path / name)
    (both := tmp_path / "both.h264").write_bytes(
        b"".join(path.read_bytes() for path in sorted(tmp_path.glob("?.h264")))
    )
    assert cli("score", both, both).refused("midway")


def test_tensors_that_do_not_match_are_refused():
    luma, chroma, metric = torch.rand(2, 1, 8, 8), torch.rand(2, 1, 4, 4), load_metric("psnr_y")
    for reference, distorted, words in (
        (luma, luma.expand(-1, 3, -1, -1), "is luma, but the distorted batch RGB"),
        ((luma, chroma, chroma), (luma, luma, luma), "4:2:0 planes, but the distorted batch 4:4:4"),
        (luma[None], luma[None, :1], "clips of 2 frames"),
        ((luma, chroma), (luma, chroma), "a tuple of Y, Cb and Cr"),
        ((luma, chroma, chroma), (luma, 255 * chroma, chroma), r"must lie in \[0, 1\]"),
    ):
        with pytest.raises(ProxiqaError, match=words):
            metric(reference, distorted)
    small = torch.rand(1, 1, 96, 216), *torch.rand(2, 1, 1, 48, 108)
    with pytest.raises(ProxiqaError, match="108×48 are too small"):
        load_metric("vmaf_v1")(small, small)
    assert load_metric("vmaf_v1").in_colour(range="full")(small[0], small[0]) > 90
