"""Matching the images of two folders by name, such as ``0801.png`` with ``0801_rec.png``."""

import re
from collections import Counter
from itertools import combinations
from pathlib import Path

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.files import walk
from proxiqa.io.images import SUFFIXES, find_images
from proxiqa.io.video import RAW_SUFFIX, VIDEO_SUFFIXES

#: An image's subfolder and name.
Key = tuple[Path, str]

# Where a name may start or end in a longer one: not within a number or a word, except before a scale, as in "babyx4".
_BOUNDARY = re.compile(r"(?!(?<=\d)\d|(?<=[^\W\d_])[^\W\d_])|(?=[xX]\d)")


def pair_images(
    reference: Path, distorted: Path, pattern: str | None = None, reference_pattern: str | None = None
) -> list[tuple[Path, Path]]:
    """Two files, or the pairs of two folders. In a pattern, ``{}`` is the shared name and ``*`` any text."""
    for path in (reference, distorted):
        if not path.exists():
            raise ProxiqaError(f"there is no file or folder {path}")
    if reference.is_dir() != distorted.is_dir():
        raise ProxiqaError("give two files or two folders, not one of each")
    if not reference.is_dir():
        return [(reference, distorted)]
    references, versions = _by_name(reference, reference_pattern), _by_name(distorted, pattern)
    if pattern is None and not references.keys() & versions.keys():
        versions = _by_inner_name(versions, references)
    if not (pairs := [(path, versions[key]) for key, path in references.items() if key in versions]):
        raise ProxiqaError(
            f"no image in {distorted} has the name of one in {reference}; "
            "say what the names share, as in --reference-pattern '{}_gt' --pattern '{}_rec'"
        )
    for path in sorted({*references.values(), *versions.values()}.difference(*pairs)):
        warn(f"{path} has no partner in the other folder")
    return pairs


def _files(folder: Path) -> list[Path]:
    """Its pictures or, if it has none but Y4M, its videos."""
    if next(walk(folder, SUFFIXES - VIDEO_SUFFIXES), None):
        return find_images(folder)
    return [folder / name for name in walk(folder, VIDEO_SUFFIXES | {RAW_SUFFIX})] or find_images(folder)


def _by_name(folder: Path, pattern: str | None) -> dict[Key, Path]:
    if pattern is not None and pattern.count("{}") != 1:
        raise ProxiqaError(f"the pattern {pattern!r} must hold {{}} once, for the name that a pair shares")
    expression = re.compile(re.escape(pattern or "{}").replace(r"\{\}", "(.+)").replace(r"\*", ".*"), re.DOTALL)
    found: dict[Key, Path] = {}
    for path in _files(folder):
        if match := expression.fullmatch(path.stem) or expression.fullmatch(path.name):
            _add(found, (path.parent.relative_to(folder), match[1]), path)
    return found


def _by_inner_name(versions: dict[Key, Path], references: dict[Key, Path]) -> dict[Key, Path]:
    """Each version under the reference's name inside its own. Of several, that whose pattern fits most files counts."""
    readings = {
        (folder, name): {
            f"{name[:start]}{{}}{name[end:]}": (folder, name[start:end])
            for start, end in combinations([cut.start() for cut in _BOUNDARY.finditer(name)], 2)
            if (folder, name[start:end]) in references
        }
        for folder, name in versions
    }
    votes = Counter(pattern for patterns in readings.values() for pattern in patterns)
    found: dict[Key, Path] = {}
    for key, patterns in readings.items():
        first, *others = sorted(patterns, key=votes.__getitem__, reverse=True) or [""]
        if others and votes[others[0]] == votes[first]:
            raise ProxiqaError(f"{versions[key]} fits several references; add --pattern {first!r} or {others[0]!r}")
        _add(found, patterns.get(first, key), versions[key])
    return found


def _add(found: dict[Key, Path], key: Key, path: Path) -> None:
    if found.setdefault(key, path) != path:
        choices = " or ".join(repr(each.name.replace(key[1], "{}", 1)) for each in (found[key], path))
        raise ProxiqaError(
            f"{found[key]} and {path} both stand for {key[1]}; choose with --pattern (or --reference-pattern) {choices}"
        )
