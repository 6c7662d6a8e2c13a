"""Importing the user's own code, which only the user's configuration or environment may name."""

import hashlib
import importlib.util
import inspect
import os
import pkgutil
import re
import shutil
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources.abc import Traversable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import yaml

from proxiqa.errors import ProxiqaError, UnavailableError, first_line, needs_extra

Made = TypeVar("Made")


def allow_local_imports() -> None:
    """Let modules in the working directory be named, as they can be under ``python train.py``."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def locate(name: str) -> Any:
    """The object called ``package.module.name``, ``package.module:name`` or ``path/to/file.py:name``."""
    allow_local_imports()
    file, _, attribute = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    try:
        with needs_extra(name):
            if not file.endswith(".py"):
                return pkgutil.resolve_name(name)
            module = _run_file(Path(file).resolve(), Path(file).stat().st_mtime_ns)
        return getattr(module, attribute) if attribute else module
    except UnavailableError:
        raise
    except Exception as error:
        raise ProxiqaError(f"cannot import {name}: {first_line(error)}") from error


@cache
def _run_file(path: Path, changed: int) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_proxiqa_user_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_plugins() -> None:
    """Import the modules or files that ``PROXIQA_PLUGINS`` lists, so that what they register is known by name."""
    allow_local_imports()
    for plugin in filter(None, os.environ.get("PROXIQA_PLUGINS", "").split(",")):
        locate(plugin.strip())


def read_settings(file: Traversable, subject: str) -> dict[str, Any]:
    """The keys of a YAML file, which errors call ``subject``."""
    try:
        settings = yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise ProxiqaError(f"cannot read {subject}: {' '.join(str(error).split())}") from error
    return settings if isinstance(settings, dict) else {}


def build(kind: Callable[..., Made], settings: dict[str, Any], file: object) -> Made:
    try:
        return kind(**settings)
    except (TypeError, ValueError) as error:
        cause = re.sub(r"^\S+\(\) | required positional| keyword", "", first_line(error))  # Python's words for a call
        raise ProxiqaError(f"the settings in {file} do not fit: {cause}") from error


def stamps(command: Sequence[str]) -> list[tuple[int, int]]:
    """The size and the time of each file that a command names, so that cached results do not outlive a change."""
    files = [Path(shutil.which(word) or word) for word in command if len(word) < 255]
    return [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]


def source_digest(code: Any) -> str:
    """A digest of the file that defines a class or function, so that cached results do not outlive an edit."""
    try:
        return hashlib.sha256(Path(inspect.getfile(code)).read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):
        return ""
