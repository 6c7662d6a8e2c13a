"""A score sheet: stimuli, their mean opinion scores, and the image files that they name."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.files import walk
from proxiqa.io.images import SUFFIXES, read_rgb
from proxiqa.io.sheets import Sheet, Table, is_number, key, to_number
from proxiqa.metrics.base import check_same_size
from proxiqa.subjective.columns import BOOKKEEPING, CODEC, LEVEL, MOS, REFERENCE, STIMULUS

# In NNCD-IQA's names, `rate` numbers the level where there is one, and `quality` otherwise.
_NNCD_NAME = re.compile(r"(?:.*/)?([^/]+)/rec_im_(\d+)_quality_(\d+)(?:_rate_(\d+))?_[^/]*", re.IGNORECASE)
_UNRELATED_MSE = 255**2 / 10**1.4  # a PSNR of 14 dB


@dataclass(frozen=True)
class Stimulus:
    row: int
    name: str
    mos: float
    #: The reference's file name or, in NNCD-IQA, its number.
    content: str
    codec: str
    level: str
    #: The files of the reference and of the stimulus, once they are found.
    files: tuple[Path, Path] | None = None

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.files is not None
        reference, distorted = map(read_rgb, self.files)
        try:
            check_same_size((1, *reference.shape[:2]), (1, *distorted.shape[:2]))
        except ProxiqaError as error:
            raise ProxiqaError(f"{self.files[1]} against {self.files[0]}: {error}") from None
        if np.mean(np.square(reference[::4, ::4].astype(np.float32) - distorted[::4, ::4])) > _UNRELATED_MSE:
            warn(f"{self.files[1]} looks unlike its reference {self.files[0]}; check that they belong together")
        return reference, distorted


class Study:
    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.table = table = _read(path, encoding)
        mos = table.need(MOS)
        self.lower_is_better = key(table.header[mos]) == "dmos"
        self._roles = [table.find(names) for names in (STIMULUS, REFERENCE, CODEC, LEVEL)]
        names, *traits = (
            [""] * len(table.rows) if column is None else table.labels(column, gaps=True) for column in self._roles
        )
        self._roles.append(mos)
        self.stimuli = []
        for row, (name, score, *stated) in enumerate(zip(names, table.numbers(mos, gaps=True), *traits)):
            name = name.replace("\\", "/") or f"line {table.rows[row].line}"
            if np.isnan(score):
                warn(f"{path}, line {table.rows[row].line}: there is no {table.header[mos]}, so the row is left out")
                continue
            match = _NNCD_NAME.fullmatch(name)
            implied = (match[2], match[1], match[4] or match[3]) if match else ("", "", "")
            content, codec, level = (given or fallback for given, fallback in zip(stated, implied))
            level = f"{to_number(level):g}" if is_number(level) else level
            self.stimuli.append(Stimulus(row, name, score, content.replace("\\", "/"), codec, level))
        #: Why stimuli were left out.
        self.missing: list[str] = []

    def score_columns(self) -> list[str]:
        """The columns that look like a metric's scores."""
        return [
            name
            for column, name in enumerate(self.table.header)
            if column not in self._roles and key(name) not in BOOKKEEPING and self.table.is_numeric(column)
        ]

    def column(self, name: str) -> np.ndarray:
        values = self.table.numbers(self.table.need([name]), gaps=True, infinite=True)
        return values[[stimulus.row for stimulus in self.stimuli]]

    def locate(self, images: Path | None, references: Path | None, skip_missing: bool) -> None:
        """Find every stimulus's two files, by default beside the sheet."""
        if self._roles[0] is None or not all(stimulus.content for stimulus in self.stimuli):
            raise ProxiqaError(f"{self.table.path} must name each row's images, in the columns distorted and reference")
        folder = _Folder(images or self.table.path.parent)
        originals = _Folder(references) if references else folder
        found = []
        missing: dict[str, None] = {}
        for stimulus in self.stimuli:
            reference, distorted = originals.find_reference(stimulus.content), folder.find(stimulus.name)
            if reference is None:
                missing[f"reference {stimulus.content} (in {originals.path})"] = None
            if distorted is None:
                missing[f"{stimulus.name} (in {folder.path})"] = None
            if reference and distorted:
                found.append(replace(stimulus, files=(reference, distorted)))
        self.missing = list(missing)
        for name in missing:
            warn(f"missing: {name}")
        if missing and not (skip_missing and found):
            raise ProxiqaError(
                f"{len(missing)} images are missing, as listed above; "
                "check --images and --references, or add --skip-missing"
            )
        self.stimuli = found


def _read(path: Path, encoding: str | None) -> Table:
    def is_header(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and any(key(cell) in MOS for cell in cells)

    def is_scored_image(cells: list[str]) -> bool:
        return len(cells) == 2 and cells[0].lower().endswith(tuple(SUFFIXES))

    sheet = Sheet(path, encoding)
    table = sheet.table(is_header) or sheet.headless(is_scored_image, ["distorted", "mos"])
    if table is None:
        raise ProxiqaError(
            f"{path} has no header with a column mos, nor rows of an image and its score as NNCD-IQA has"
        )
    return table


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part for part in unicodedata.normalize("NFC", name).casefold().split("/") if part not in ("", "."))


class _Folder:
    """Finds images by paths that were written elsewhere: in any letter case, and with more or fewer leading folders."""

    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise ProxiqaError(f"{path} is not a folder")
        self.path = path
        self._by_name = defaultdict(list)
        self._by_stem = defaultdict(list)
        for name in walk(path, SUFFIXES):
            self._by_name[_parts(name)[-1]].append(name)
            stem = _parts(name)[-1].rpartition(".")[0]
            numbered = re.fullmatch(r"\D*(\d+)\D*", stem)
            for alias in {stem, str(int(numbered[1])) if numbered else stem}:
                self._by_stem[alias].append(name)

    def find(self, name: str) -> Path | None:
        if (self.path / name).is_file():
            return self.path / name
        wanted = _parts(name) or ("",)
        # One path must end with the whole of the other, so that a missing jpeg/a.png is never taken for webp/a.png.
        shared = {
            each: min(len(wanted), len(_parts(each)))
            for each in self._by_name.get(wanted[-1], ())
            if all(ours == theirs for ours, theirs in zip(reversed(wanted), reversed(_parts(each))))
        }
        if len(wanted) > 1 and len(self._by_name.get(wanted[-1], ())) > 1:
            shared = {each: length for each, length in shared.items() if length > 1}
        return self._only(name, [each for each, length in shared.items() if length == max(shared.values())])

    def find_reference(self, content: str) -> Path | None:
        """By path, by stem, or by the one number in its name: 5 is kodim05.png."""
        return self.find(content) or self._only(content, self._by_stem.get(content.casefold(), []))

    def _only(self, name: str, matches: list[str]) -> Path | None:
        if len(matches) > 1:
            raise ProxiqaError(f"{name} could be {matches[0]} or {matches[1]} in {self.path}; name a narrower folder")
        return self.path / matches[0] if matches else None
