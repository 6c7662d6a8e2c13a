"""Importing the user's own code, which only the user's configuration or environment may name."""

import hashlib
import importlib.util
import inspect
import pkgutil
import sys
from pathlib import Path
from typing import Any

from proxiqa.errors import ProxiqaError, first_line


def allow_local_imports() -> None:
    """Let modules in the working directory be named, as they can be under ``python train.py``."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def locate(name: str) -> Any:
    """The object called ``package.module.name``, ``package.module:name`` or ``path/to/file.py:name``."""
    allow_local_imports()
    file, _, attribute = name.rpartition(":")
    try:
        if not file.endswith(".py"):
            return pkgutil.resolve_name(name)
        spec = importlib.util.spec_from_file_location(f"_proxiqa_user_{Path(file).stem}", file)
        if spec is None or spec.loader is None:
            raise ImportError("not a Python file")
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return getattr(module, attribute)
    except Exception as error:
        raise ProxiqaError(f"cannot import {name}: {first_line(error)}") from error


def source_digest(code: Any) -> str:
    """A digest of the file that defines a class or function, so that cached results do not outlive an edit."""
    try:
        return hashlib.sha256(Path(inspect.getfile(code)).read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):
        return ""
