"""A score sheet: stimuli, their mean opinion scores, and the image files that they name."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.comparison import comparable
from proxiqa.io.files import walk
from proxiqa.io.images import SUFFIXES, read_picture
from proxiqa.metrics.forms import check_same_size
from proxiqa.subjective.columns import Layout, canonical, is_bookkeeping
from proxiqa.subjective.gaps import without_gaps
from proxiqa.subjective.score_sheets import implied_traits, read_scores

_UNRELATED_MSE = 255**2 / 10**1.4  # a PSNR of 14 dB


@dataclass(frozen=True)
class Stimulus:
    row: int
    name: str
    mos: float
    #: The reference's file name or, where the stimulus's name implies it, its stem or number.
    content: str
    codec: str
    level: str
    #: If it is not empty, the score compares only with those of the same group.
    group: str = ""
    #: The files of the reference and of the stimulus, once they are found.
    files: tuple[Path, Path] | None = None
    bit_depth: int | None = None

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The reference and the stimulus as ``comparable`` gives them: N×H×W×3 uint8."""
        assert self.files is not None
        reference, distorted = comparable(*(read_picture(path, bit_depth=self.bit_depth) for path in self.files))
        try:
            check_same_size(reference.shape[:3], distorted.shape[:3])
        except ProxiqaError as error:
            raise ProxiqaError(f"{self.files[1]} against {self.files[0]}: {error}") from error
        if np.mean(np.square(reference[:, ::4, ::4].astype(np.float32) - distorted[:, ::4, ::4])) > _UNRELATED_MSE:
            warn(f"{self.files[1]} looks unlike its reference {self.files[0]}; check that they belong together")
        return reference, distorted


class Study:
    def __init__(self, path: Path, layout: Layout) -> None:
        table = read_scores(path, layout)
        mos = table.need(layout.names("mos"))
        if len(rivals := [name for name in layout.names("mos") if table.find([name]) is not None]) > 1:
            warn(f"{path}: of {' and '.join(rivals)}, {rivals[0]} is taken for the scores; --score-column chooses")
        self.table = table = without_gaps(table, [mos], layout.gap)
        self._layout = layout
        roles = ("stimulus", "reference", "codec", "level")
        grouping = layout.find(table, "group") if "group" in layout.columns else None  # it is never guessed
        self._taken = {mos, grouping, *(layout.find(table, role) for role in roles)}
        self.stimuli = []
        columns = table.numbers(mos, gaps=True), table.labels(grouping), *(layout.labels(table, role) for role in roles)
        for row, (score, group, name, *stated) in enumerate(zip(*columns)):
            line = f"line {table.rows[row].line}"
            content, codec, level = (given or implied for given, implied in zip(stated, implied_traits(name)))
            if np.isnan(score):
                warn(f"{path}, {line}: there is no {table.header[mos]}, so the row is left out")
            else:
                self.stimuli.append(Stimulus(row, name or line, score, content, codec, canonical(level), group))
        # CID22 lists each original too, with a score that nobody gave.
        rated = [each for each in self.stimuli if (each.name, each.codec.casefold()) != (each.content, "reference")]
        if len(rated) < len(self.stimuli):
            warn(f"{path}: {len(self.stimuli) - len(rated)} rows are the references themselves, and are left out")
        self.stimuli = rated

    def score_columns(self) -> list[str]:
        """The columns that look like a metric's scores."""
        return [
            name
            for column, name in enumerate(self.table.header)
            if column not in self._taken and not is_bookkeeping(name) and self.table.is_numeric(column)
        ]

    def column(self, name: str) -> np.ndarray:
        column = self.table.need([name])
        values = without_gaps(self.table, [column], self._layout.gap or "none").numbers(
            column, gaps=True, infinite=True
        )
        return values[[stimulus.row for stimulus in self.stimuli]]

    def locate(self, images: Path | None, references: Path | None, skip_missing: bool, bit_depth: int | None) -> None:
        """Find every stimulus's two files, by default beside the sheet."""
        if self._layout.find(self.table, "stimulus") is None or not all(stimulus.content for stimulus in self.stimuli):
            raise ProxiqaError(
                f"{self.table.path} must name each row's images, in the columns distorted and reference, "
                "or in those that --stimulus-column and --reference-column name"
            )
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
                found.append(replace(stimulus, files=(reference, distorted), bit_depth=bit_depth))
        for name in missing:
            warn(f"missing: {name}")
        if missing and not (skip_missing and found):
            raise ProxiqaError(
                f"{len(missing)} images are missing, as listed above; "
                "check --images and --references, or add --skip-missing"
            )
        self.stimuli = found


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
