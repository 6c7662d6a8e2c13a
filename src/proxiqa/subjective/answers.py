"""Reading the answers of a pairwise comparison."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from proxiqa.errors import ProxiqaError
from proxiqa.io.sheets import Sheet, Table, is_number, key, to_number
from proxiqa.subjective.columns import GROUP, OBSERVER, REFERENCE

_SIDES = (
    ("left", "a", "first", "stimulus_a", "stimulus_1", "condition_a", "condition_1", "image_a", "image_1"),
    ("right", "b", "second", "stimulus_b", "stimulus_2", "condition_b", "condition_2", "image_b", "image_2"),
)
_CHOICE = ("choice", "chosen", "winner", "preferred", "answer", "selection", "response")
_OUTCOME = (("winner", "better", "preferred", "chosen"), ("loser", "worse", "rejected"))
#: The left side's share of the win.
_WORDS = {
    **dict.fromkeys(("left", "l", "a", "first"), 1.0),
    **dict.fromkeys(("right", "r", "b", "second"), 0.0),
    **dict.fromkeys(("tie", "same", "equal", "draw"), 0.5),
}


class Item(NamedTuple):
    """A stimulus. Its name need only be unique for its reference and within its group."""

    name: str
    reference: str
    group: str
    codec: str
    level: str


class Answer(NamedTuple):
    observer: str
    left: Item
    right: Item
    #: 1 if the left one is better, 0 if the right one is, and a half for a tie.
    share: float


def read_answers(paths: Sequence[Path], encoding: str | None = None) -> list[Answer]:
    """The answers of a file that names no observer count as one person's."""
    spellings: dict[str, str] = {}
    items: dict[tuple[str, ...], Item] = {}
    answers = []
    for path in paths:
        for answer in _answers(Sheet(path, encoding)):
            left, right = (
                items.setdefault(tuple(text.casefold() for text in item[:3]), item)
                for item in (answer.left, answer.right)
            )
            answers.append(
                Answer(spellings.setdefault(answer.observer.casefold(), answer.observer), left, right, answer.share)
            )
    return answers


def _answers(sheet: Sheet) -> Iterator[Answer]:
    sided = sheet.with_columns(*_SIDES, _CHOICE)
    table = sided or sheet.with_columns(*_OUTCOME)
    if table is None:
        raise ProxiqaError(
            f"{sheet.path} has no header row with the columns left, right and choice, or winner and loser"
        )

    def optional(*names: str) -> list[str]:
        column = table.find(names)
        texts = [""] * len(table.rows) if column is None else table.texts(column, gaps=True)
        return [text.replace("\\", "/") for text in texts]

    columns = [table.need(names) for names in (_SIDES if sided else _OUTCOME)]
    sides = []
    for column in columns:
        names, side = [text.replace("\\", "/") for text in table.texts(column)], table.header[column]
        levels = [f"{to_number(text):g}" if is_number(text) else text for text in optional(f"{side}_level", "level")]
        sides.append(map(Item, names, optional(*REFERENCE), optional(*GROUP), optional(f"{side}_codec"), levels))
    shares = _shares(table, columns) if sided else [1.0] * len(table.rows)
    for row, observer, left, right, share in zip(table.rows, optional(*OBSERVER), *sides, shares):
        if left.name.casefold() == right.name.casefold():
            raise table.error(row, columns[1], "is on both sides; delete the row")
        yield Answer(observer or str(sheet.path), left, right, share)


def _shares(table: Table, sides: list[int]) -> list[float]:
    """A choice is the better one's name, its side, or a tie. The column tells which, as a name may be `a` or `b`."""
    column = table.need(_CHOICE)
    choices = [text.casefold() for text in table.texts(column)]
    named = [{row.cells[side].casefold(): share for side, share in zip(sides, (1.0, 0.0))} for row in table.rows]
    by_side = all(key(choice) in _WORDS for choice in choices) and any(
        choice not in own and _WORDS[key(choice)] != 0.5 for choice, own in zip(choices, named)
    )
    shares = []
    for row, choice, own in zip(table.rows, choices, named):
        share = _WORDS.get(key(choice)) if by_side or choice not in own else own[choice]
        if share is None:
            raise table.error(row, column, "must be left, right, tie, or the name of one of the two")
        shares.append(share)
    return shares
