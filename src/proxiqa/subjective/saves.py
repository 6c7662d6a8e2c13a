"""Joining observers' files, among which may be several saves of one session."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.sheets import EmptySheetError, Table

if TYPE_CHECKING:
    from proxiqa.subjective.answers import Answer
    from proxiqa.subjective.mlds import Judgement
    from proxiqa.subjective.votes import Vote

Record = TypeVar("Record", "Answer", "Judgement", "Vote")


class Save(NamedTuple):
    """What the study pages put on each row. The revision rises with every answer and every undo."""

    session: str
    revision: float


def saves(table: Table) -> list[Save | None]:
    session, revision = table.find(["session_id"]), table.find(["session_revision"])
    if session is None or revision is None:
        return [None] * len(table.rows)
    numbered = zip(table.texts(session, gaps=True), table.numbers(revision, gaps=True))
    return [Save(name, number) if name and number >= 0 else None for name, number in numbered]


def join(paths: Sequence[Path], read: Callable[[Path], Iterable[Record]]) -> list[Record]:
    """The rows of all files, with only the last save of each session.

    Without a ``Save``, an observer's rows are an earlier save if those of another file start with exactly them.
    """
    records: list[Record] = []
    by_observer: dict[str, dict[Path, list[int]]] = defaultdict(lambda: defaultdict(list))  # places in `records`
    for path in {path.resolve(): path for path in paths}.values():
        try:
            for record in read(path):
                by_observer[record.observer][path].append(len(records))
                records.append(record)
        except EmptySheetError as error:
            warn(f"{error}, and is left out")
    if not records:
        raise ProxiqaError(f"there are no answers in {', '.join(map(str, paths))}")
    dropped = set()
    for files in by_observer.values():
        for shorter, longer in combinations(sorted(files.values(), key=len), 2):
            if all(not records[a].save and records[a] == records[b] for a, b in zip(shorter, longer)):
                dropped.update(shorter)
    marked = sorted((record.save, record.observer, place) for place, record in enumerate(records) if record.save)
    last = {(observer, save.session): save for save, observer, _ in marked}
    first_place: dict[Record, int] = {}  # a session shows each trial once, so an equal row is a copy
    for save, observer, place in marked:
        if save != last[observer, save.session] or first_place.setdefault(records[place], place) != place:
            dropped.add(place)
    if dropped:
        warn(f"{len(dropped)} rows are from an earlier save or a copy of a session, and are left out")
    return [record for place, record in enumerate(records) if place not in dropped]
