import numpy as np
import pytest
from scipy import stats
from support import reference_data, rows

from proxiqa.reports.tables import write_csv
from proxiqa.subjective.mos import rejected_observers

QUADRUPLET = ["content_1", "level_1a", "level_1b", "content_2", "level_2a", "level_2b", "second_differs_more"]


def ratings():
    """20 observers of 40 stimuli: the first is erratic, the second only strict, and some ratings are missing."""
    random = np.random.default_rng(0)
    noise = np.array([random.permutation(np.linspace(-8, 8, 20)) for _ in range(40)])
    noise[:, 0], noise[:, 1] = 17 * (-1) ** np.arange(40), -9
    scores = (np.linspace(25, 75, 40)[:, None] + noise).round(1)
    scores[random.integers(40, size=15), random.integers(2, 20, size=15)] = np.nan
    return scores


def test_screening_rejects_the_erratic_but_not_the_strict_or_the_unanimous():
    assert np.flatnonzero(rejected_observers(ratings())).tolist() == [0]
    assert not rejected_observers(np.full((30, 10), 100.0)).any()


@pytest.mark.parametrize("layout", ["long", "wide", "turned", "a file each"])
def test_mos_from_any_layout(cli, tmp_path, layout):
    scores = ratings()
    stimuli, observers = [f"s{number}.png" for number in range(40)], [f"O{number}" for number in range(20)]
    votes = [[observers[column], stimuli[row], score] for (row, column), score in np.ndenumerate(scores)]
    if layout == "long":
        write_csv(tmp_path / "in.csv", ["Subject", "Image", "Rating"], votes)
    elif layout == "wide":
        write_csv(
            tmp_path / "in.csv", ["", *observers, "Mean"], ([name, *row, 50] for name, row in zip(stimuli, scores))
        )
    elif layout == "turned":
        write_csv(tmp_path / "in.csv", ["observer", *stimuli], ([name, *row] for name, row in zip(observers, scores.T)))
    else:
        for number in range(20):
            write_csv(tmp_path / f"in{number}.csv", ["observer", "stimulus", "score"], votes[number::20])
    assert (
        "rejected: O0\n"
        in cli("subjective", "mos", *tmp_path.glob("in*"), "--out", tmp_path / "mos.csv", check=True).out
    )
    kept = np.ma.masked_invalid(scores[:, 1:])
    means = rows(tmp_path / "mos.csv")
    assert [row["stimulus"] for row in means] == stimuli
    assert [float(row["mos"]) for row in means] == pytest.approx(kept.mean(axis=1).tolist())
    assert [float(row["ci95"]) for row in means] == pytest.approx((1.96 * stats.mstats.sem(kept, axis=1)).tolist())


def test_mos_never_replaces_its_ratings(cli, tmp_path):
    write_csv(tmp_path / "in.csv", ["observer", "stimulus", "score"], [["a", "b", 3]])
    assert cli("subjective", "mos", tmp_path / "in.csv", "--out", tmp_path / "in.csv").refused("never replaced")


def scale_of(path):
    return {(row["content"], int(row["level"])): row for row in rows(path)}


def test_mlds_matches_the_published_judgements(cli, tmp_path):
    folder = reference_data("mlds")
    said = cli(
        "subjective", "mlds", folder / "quadruplets.csv", "--out", tmp_path / "a.csv", "--resamples", 40, check=True
    ).out
    assert "2492.70" in said
    ours, expected = scale_of(tmp_path / "a.csv"), scale_of(folder / "expected.csv")
    assert ours.keys() == expected.keys()
    assert all(
        float(ours[key]["scale"]) == pytest.approx(float(row["scale"]), abs=0.005) for key, row in expected.items()
    )


def test_mlds_recovers_a_simulated_observers_scale(cli, tmp_path):
    random = np.random.default_rng(0)
    truth = {"a": np.array([0, 0.5, 1.5, 2, 3.5]), "b": np.array([0, 1, 1.2, 1.4, 1.6])}
    trials = []
    for _ in range(4000):
        pairs = [(random.choice(["a", "b"]), *random.permutation(5)[:2]) for _ in range(2)]
        first, second = (abs(truth[content][high] - truth[content][low]) for content, low, high in pairs)
        trials.append([*pairs[0], *pairs[1], str(second - first + random.normal() > 0).upper()])
    write_csv(tmp_path / "in.csv", QUADRUPLET, trials)
    cli("subjective", "mlds", tmp_path / "in.csv", "--out", tmp_path / "a.csv", "--resamples", 100, check=True)
    scale = scale_of(tmp_path / "a.csv")
    assert all(
        float(row["scale"]) == pytest.approx(truth[content][level], abs=0.2) for (content, level), row in scale.items()
    )
    assert (
        sum(float(row["low"]) < truth[content][level] < float(row["high"]) for (content, level), row in scale.items())
        >= 7
    )


def test_mlds_says_when_the_judgements_do_not_fix_the_scale(cli, tmp_path):
    def run(*trials):
        write_csv(tmp_path / "in.csv", QUADRUPLET, trials)
        return cli("subjective", "mlds", tmp_path / "in.csv", "--out", tmp_path / "a.csv", "--resamples", 5)

    assert run(["a", 0, 1, "a", 2, 3, 1]).refused("do not determine")
    assert run(["a", 0, 1, "a", 0, 2, 2]).refused("line 2", "must be 1")
    assert "too consistent" in run(*[["a", 0, 1, "a", 0, 2, 1], ["a", 0, 1, "a", 1, 2, 1]] * 20).err
