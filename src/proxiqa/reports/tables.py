"""One table as CSV, Markdown or LaTeX."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from proxiqa.io.files import FORMULA_STARTS, atomic_file

Rows = Iterable[Sequence[Any]]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"±": r"$\pm$", "−": "$-$", "†": r"$\dagger$", "\n": " ", "\r": " "},
}


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.startswith(FORMULA_STARTS) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    return value


def csv_line(cells: Sequence[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_csv_cell, cells))
    return text.getvalue()


def write_csv(path: Path, header: Sequence[str], rows: Rows) -> None:
    """None and NaN become empty cells."""
    with atomic_file(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"))
        writer.writerow(map(_csv_cell, header))
        writer.writerows(map(_csv_cell, row) for row in rows)


def _markdown_text(text: str) -> str:
    plain = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*\[\]|~$]|\b_|_\b)", r"\\\1", plain)


def paragraph(text: str) -> str:
    """In Markdown."""
    return _markdown_text(text) + "\n"


def markdown(header: Sequence[str], rows: Rows) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(_markdown_text, cells)) + " |\n"

    return line(header) + line(["---"] + ["---:"] * (len(header) - 1)) + "".join(map(line, rows))


def latex(header: Sequence[str], rows: Rows, note: str = "") -> str:
    """``note`` is a comment above the table, for its caption."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in cells) + " \\\\\n"

    body = f"\\hline\n{line(header)}\\hline\n{''.join(map(line, rows))}\\hline\n"
    comment = f"% {' '.join(note.split())}\n" if note else ""
    return f"{comment}\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}\n{body}\\end{{tabular}}\n"


def plain(header: Sequence[str], rows: Rows) -> str:
    """Aligned columns for a terminal."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(rest, widths[1:]))])
        for first, *rest in lines
    )


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """A distinct, harmless file stem for each name."""
    stems: dict[str, str] = {}
    taken = set()
    for name in names:
        stem = re.sub(r"[^\w-]", "_", name)[:60]
        if stem.lower() in taken:
            stem += f"~{len(stems)}"
        taken.add(stem.lower())
        stems[name] = stem
    return stems
