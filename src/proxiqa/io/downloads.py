"""Files from the network, which a machine without one can be given by hand."""

import socket
from pathlib import Path

from torch import hub

from proxiqa.errors import ProxiqaError, first_line

_PATIENCE = 30  # seconds without an answer


def downloaded(url: str, path: Path, sha256: str | None = None) -> Path:
    """``path``, which is fetched first unless it is there. ``sha256`` may be the start of the digest."""
    if not path.is_file():
        usual = socket.getdefaulttimeout()
        socket.setdefaulttimeout(_PATIENCE)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            hub.download_url_to_file(url, str(path), sha256)
        except (OSError, RuntimeError) as error:
            raise ProxiqaError(
                f"cannot download {url} ({first_line(error)}); fetch it where there is a network, and save it as {path}"
            ) from error
        finally:
            socket.setdefaulttimeout(usual)
    return path
