"""Maximum-likelihood difference scaling (Maloney and Yang 2003), within and between contents.

``P(the second pair differs more) = Φ((ψ[2b] − ψ[2a]) − (ψ[1b] − ψ[1a]))``, with ψ = 0 at each content's lowest level.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse.linalg import cg

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.files import walk
from proxiqa.io.sheets import Table, read_table, unify
from proxiqa.subjective.columns import Layout, canonical
from proxiqa.subjective.saves import Save, join, saves

_PAIRS = [(f"content_{pair}", f"level_{pair}a", f"level_{pair}b") for pair in (1, 2)]
_ANSWER = ("second_differs_more", "response", "resp")
_ANSWERS = {"1": 1, "true": 1, "yes": 1, "0": -1, "false": -1, "no": -1}
_SHEETS = frozenset({".csv", ".xlsx"})
_RIDGE = 1e-4  # keeps the scale finite when some answers are perfectly consistent, and changes no other visibly
_UNBOUNDED = 8  # a standard error this large comes from the ridge and not from the answers
_MAX_POINTS = 3000


class Judgement(NamedTuple):
    observer: str
    #: Each pair's content, its lower level and its higher one.
    pairs: tuple[tuple[str, float, float], ...]
    #: 1 if the second pair differs more, else −1.
    answer: int
    save: Save | None


class Judgements(NamedTuple):
    #: The content and level of each unknown.
    points: list[tuple[str, float]]
    #: Judgements × unknowns, signed so that a positive product with ψ favours the answer that was given.
    design: sparse.csr_array


def _answers(table: Table) -> list[int]:
    column = table.need(_ANSWER)
    words = [canonical(text.casefold()) for text in table.texts(column)]
    for row, word in zip(table.rows, words):
        if word not in _ANSWERS:
            raise table.error(row, column, "must be 1 (the second pair differs more) or 0")
    return [_ANSWERS[word] for word in words]


def _read(path: Path, encoding: str | None) -> Iterator[Judgement]:
    table = read_table(path, encoding, *([name] for pair in _PAIRS for name in pair), _ANSWER)
    pairs = (
        zip(
            table.texts(table.need([content])), *np.sort([table.numbers(table.need([each])) for each in levels], axis=0)
        )
        for content, *levels in _PAIRS
    )
    observers = [name or str(path) for name in Layout().labels(table, "observer")]
    return map(Judgement, observers, zip(*pairs), _answers(table), saves(table))


def read_judgements(sources: Sequence[Path], encoding: str | None = None) -> Judgements:
    """From sheets, or folders of them. Of several saves of a session of the page, only the last counts."""
    subject = str(sources[0]) if len(sources) == 1 else f"the {len(sources)} sheets"
    paths = [source / name for source in sources for name in list(walk(source, _SHEETS)) or [""]]
    judgements = join(paths, lambda path: _read(path, encoding))
    names = iter(unify(content for each in judgements for content, *_ in each.pairs))
    terms = []  # the four levels of every judgement, each with its sign
    for row, judgement in enumerate(judgements):
        for sign, (_, low, high), content in zip((-judgement.answer, judgement.answer), judgement.pairs, names):
            terms += [(sign, row, (content, high)), (-sign, row, (content, low))]
    shown = sorted({point for *_, point in terms})
    free = [point for point, before in zip(shown[1:], shown) if point[0] == before[0]]
    if not 0 < len(free) <= _MAX_POINTS:
        raise ProxiqaError(f"there are {len(free)} levels to scale in {subject}; there must be from 1 to {_MAX_POINTS}")
    lowest = dict(reversed(shown))
    if 0 in lowest.values() and (adrift := sorted(content for content, level in lowest.items() if level > 0)):
        warn(f"level 0 of {', '.join(adrift)} was never shown, so its scale starts from a higher level")
    place = {point: number for number, point in enumerate(free)}
    entries = [(sign, row, place[point]) for sign, row, point in terms if point in place]
    values, rows, columns = zip(*entries)
    design = sparse.csr_array((values, (rows, columns)), shape=(len(judgements), len(free)), dtype=float)
    strengths, directions = np.linalg.eigh((design.T @ design).toarray())
    if strengths[0] < 1e-8:
        content, level = free[np.abs(directions[:, 0]).argmax()]
        raise ProxiqaError(
            f"the judgements in {subject} do not determine level {level:g} of {content}; it needs more quadruplets"
        )
    return Judgements(free, design)


def _maximise(design: sparse.csr_array, scale: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Newton's method on the concave ``Σ log Φ(design · ψ)``. Returns ψ and the observed information there."""
    for _ in range(100):
        margins = design @ scale
        # The inverse Mills ratio φ/Φ, which is the derivative of log Φ.
        mills = np.exp(-(margins**2) / 2 - special.log_ndtr(margins)) / np.sqrt(2 * np.pi)
        weighted = design.multiply((mills * (mills + margins))[:, None])
        information = design.T @ weighted + _RIDGE * sparse.eye_array(len(scale))
        # Conjugate gradients, since a level meets few of the others in a large study.
        jacobi = sparse.diags_array(1 / information.diagonal())
        step, _ = cg(information, design.T @ mills - _RIDGE * scale, rtol=1e-7, M=jacobi)
        scale = scale + step
        if np.abs(step).max() < 1e-5:
            break
    return scale, information


def fit_scale(judgements: Judgements, resamples: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], float]:
    """ψ, the two ends of its 95 % bootstrap intervals over resampled judgements, and the negative log-likelihood."""
    design = judgements.design
    scale, information = _maximise(design, np.zeros(design.shape[1]))
    errors = np.sqrt(np.diag(np.linalg.inv(information.toarray())))
    if loose := sorted({content for (content, _), error in zip(judgements.points, errors) if error > _UNBOUNDED}):
        warn(f"the answers are too consistent to bound the scale of {', '.join(loose)}; trust only its order")
    rows = [np.arange(design.shape[0])]
    ends = stats.bootstrap(
        rows, lambda drawn: _maximise(design[drawn], scale)[0], n_resamples=resamples, method="percentile", rng=0
    ).confidence_interval
    return scale, ends, float(-special.log_ndtr(design @ scale).sum())
