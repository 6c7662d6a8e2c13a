"""Transparency, kept losslessly: each row less the row above, deflated."""

import zlib

import numpy as np

from proxiqa.errors import ProxiqaError


def pack_alpha(alpha: np.ndarray) -> bytes:
    return zlib.compress(np.diff(alpha, axis=0, prepend=np.uint8(0)).tobytes())


def unpack_alpha(stream: bytes, width: int, height: int) -> np.ndarray:
    inflater = zlib.decompressobj()
    try:
        rows = inflater.decompress(stream, width * height + 1)
    except zlib.error:
        rows = b""
    if len(rows) != width * height or not inflater.eof or inflater.unused_data:
        raise ProxiqaError("the file is damaged: its transparency does not decode")
    return np.frombuffer(rows, np.uint8).reshape(height, width).cumsum(axis=0, dtype=np.uint8)
