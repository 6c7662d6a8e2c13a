"""Raw ratings to mean opinion scores, after the observer screening of ITU-R BT.500."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.sheets import Sheet, Table, is_number, key
from proxiqa.subjective.columns import BOOKKEEPING, OBSERVER, RATING, STIMULUS, TRAITS


@dataclass(frozen=True)
class Ratings:
    stimuli: list[str]
    observers: list[str]
    #: Stimuli × observers, with NaN in the gaps.
    scores: np.ndarray
    #: For a trait that the sheets state, each stimulus's value.
    traits: dict[str, dict[str, str]]


def _read_table(path: Path, encoding: str | None) -> Table:
    sheet = Sheet(path, encoding)
    names = {key(name) for name in (*STIMULUS, *OBSERVER)}

    def is_wide_header(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        return len(filled) > 2 and (bool(names & set(map(key, filled))) or not any(map(is_number, filled)))

    table = sheet.with_columns(OBSERVER, STIMULUS, RATING) or sheet.table(is_wide_header)
    if table is None:
        raise ProxiqaError(
            f"{path} has no header: give it observer, stimulus and score, or stimulus and a column an observer"
        )
    return table


def _votes(table: Table, traits: dict[str, dict[str, str]]) -> Iterator[tuple[str, str, float]]:
    """Each stimulus, observer and score of a long table, or of a wide one either way round."""
    observer, stimulus, rating = table.find(OBSERVER), table.find(STIMULUS), table.find(RATING)
    if observer is None and stimulus is None:
        stimulus = next(column for column in range(len(table.header)) if any(table.texts(column, gaps=True)))
    described = {name: table.find(names) for name, names in TRAITS.items()}
    for name, column in described.items():
        if column is not None and stimulus is not None:
            traits.setdefault(name, {}).update(zip(table.texts(stimulus), table.labels(column, gaps=True)))
    if observer is not None and stimulus is not None:
        yield from zip(table.texts(stimulus), table.texts(observer), table.numbers(table.need(RATING), gaps=True))
        return
    if rating is not None:
        raise ProxiqaError(f"{table.path} has a column {table.header[rating]}, so it needs both observer and stimulus")
    own = observer if stimulus is None else stimulus
    assert own is not None
    for column, name in enumerate(table.header):
        if column == own or column in described.values():
            continue
        if key(name) in BOOKKEEPING or not table.is_numeric(column):
            if any(table.texts(column, gaps=True)):
                warn(f"{table.path}: column {column + 1} ({name}) is not read as ratings")
            continue
        for label, score in zip(table.texts(own), table.numbers(column, gaps=True)):
            yield (name, label, score) if stimulus is None else (label, name, score)


def read_ratings(paths: Sequence[Path], encoding: str | None = None) -> Ratings:
    """An observer's repeated ratings of a stimulus are averaged."""
    traits: dict[str, dict[str, str]] = {}
    stimuli: dict[str, str] = {}
    observers: dict[str, str] = {}
    votes = defaultdict(list)
    for path in paths:
        for stimulus, observer, score in _votes(_read_table(path, encoding), traits):
            stimulus = stimuli.setdefault(stimulus.casefold().replace("\\", "/"), stimulus)
            if not np.isnan(score):
                votes[stimulus, observers.setdefault(observer.casefold(), observer)].append(score)
    if not votes:
        raise ProxiqaError(f"there are no ratings in {', '.join(map(str, paths))}")
    if repeats := sum(len(scores) > 1 for scores in votes.values()):
        warn(f"{repeats} times an observer rated a stimulus more than once; those ratings are averaged")
    rows, columns = ({name: number for number, name in enumerate(names.values())} for names in (stimuli, observers))
    scores = np.full((len(rows), len(columns)), np.nan)
    for (stimulus, observer), given in votes.items():
        scores[rows[stimulus], columns[observer]] = fmean(given)
    return Ratings(list(rows), list(columns), scores, traits)


def rejected_observers(scores: np.ndarray) -> np.ndarray:
    """BT.500's kurtosis test: who is far from the mean in over 5 % of their ratings, and on both sides alike."""
    above, below = np.zeros((2, scores.shape[1]))
    for row in scores:
        given = row[~np.isnan(row)]
        if len(given) < 2 or not np.ptp(given):
            continue  # where all agree, the limits would be the mean itself and everyone an outlier
        deviations = given - given.mean()
        kurtosis = np.mean(deviations**4) / np.mean(deviations**2) ** 2
        limit = (2 if 2 <= kurtosis <= 4 else np.sqrt(20)) * given.std(ddof=1)
        above += row >= given.mean() + limit
        below += row <= given.mean() - limit
    return (above + below > 0.05 * (~np.isnan(scores)).sum(axis=0)) & (np.abs(above - below) < 0.3 * (above + below))


def mean_opinion(row: np.ndarray) -> tuple[float, float, float, int]:
    """The mean, the sample deviation, BT.500's half-width of the 95 % interval (1.96·S/√N) and N."""
    given = row[~np.isnan(row)]
    deviation = given.std(ddof=1) if len(given) > 1 else np.nan
    return given.mean() if len(given) else np.nan, deviation, 1.96 * deviation / np.sqrt(max(len(given), 1)), len(given)
