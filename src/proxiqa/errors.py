"""What the package raises and warns when the cause lies with the input, not with the code."""

import sys
import warnings
from pathlib import Path
from typing import Any


class ProxiqaError(Exception):
    """A problem that the user can cure. The message names the cause; commands print it without a traceback."""


class TooSmallError(ProxiqaError):
    """A picture is under a metric's least size."""


class UnavailableError(ProxiqaError):
    """This machine lacks a part, such as an encoder. Defaults go on without it."""


class ProxiqaWarning(UserWarning):
    """Something was dropped, skipped or looks wrong, and the work went on."""


def warn(message: str) -> None:
    warnings.warn(message, ProxiqaWarning, stacklevel=2)


def first_line(error: BaseException) -> str:
    """The gist of a library's error, to quote in a message of ours."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def report(error: Exception, subject: Path | None = None) -> None:
    """Print an error on one line, naming ``subject`` unless the error already does."""
    message = str(error)
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename2 or error.filename or subject or 'the system says'}: {error.strerror}"
    if subject is not None and str(subject) not in message:
        message = f"{subject}: {message}"
    print("\r\033[K" * sys.stderr.isatty() + f"error: {message}", file=sys.stderr)


def show_warnings_plainly() -> None:
    """Print our warnings as one line each, every time, without the source line that Python adds."""
    usual = warnings.formatwarning

    def plain(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> str:
        if not issubclass(category, ProxiqaWarning):
            return usual(message, category, *place, **options)
        return "\r\033[K" * sys.stderr.isatty() + f"warning: {message}\n"  # clearing any progress bar

    warnings.formatwarning = plain  # type: ignore[assignment]
    warnings.simplefilter("always", ProxiqaWarning)
    warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")  # CompressAI's import uses it
