"""A picture's samples as lossless WebP or JPEG XL, for when that is smaller than a lossy stream."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import imagecodecs
import numpy as np

from proxiqa.errors import ProxiqaError

_SIDE = 4096  # of a section, which bounds the memory and keeps within WebP's limit
_LENGTH_BYTES = 4

_webp = partial(imagecodecs.webp_encode, lossless=True)
#: Ever slower encoders. Each rung is tried only if the best so far is within its factor of the size to beat, which
#: is a little over the most that the later rungs saved on screenshots, gradients and dithered pictures.
_LADDER: Sequence[tuple[float, Callable[[np.ndarray], bytes | bytearray]]] = (
    (np.inf, partial(_webp, level=0, method=0)),
    (5, partial(_webp, level=80, method=4)),
    (2.2, partial(imagecodecs.jpegxl_encode, lossless=True, effort=7)),
    (1.2, partial(_webp, level=100, method=5)),
)


def _sections(samples: np.ndarray) -> list[np.ndarray]:
    corners = product(*(range(0, length, _SIDE) for length in samples.shape[:2]))
    return [samples[top : top + _SIDE, left : left + _SIDE] for top, left in corners]


class Packer:
    """For H×W×3 or H×W×4 uint8. It remembers its files, since a search for a rate asks many times."""

    def __init__(self, samples: np.ndarray) -> None:
        self._sections = _sections(samples)
        self._rungs: dict[int, list[bytes]] = {}

    def under(self, size: int) -> bytes | None:
        """The stream, if one of fewer than ``size`` bytes is found."""
        stream, tried = b"", []
        for rung, (factor, encode) in enumerate(_LADDER):
            if not stream or len(stream) < factor * size:
                if rung not in self._rungs:
                    self._rungs[rung] = [bytes(encode(np.ascontiguousarray(each))) for each in self._sections]
                tried.append(self._rungs[rung])
                files = (min(candidates, key=len) for candidates in zip(*tried))
                stream = b"".join(len(file).to_bytes(_LENGTH_BYTES) + file for file in files)
        return stream if len(stream) < size else None


def unpack(stream: bytes, height: int, width: int, alpha: bool) -> np.ndarray:
    samples, reader = np.empty((height, width, 3 + alpha), np.uint8), io.BytesIO(stream)
    for section in _sections(samples):
        file = reader.read(int.from_bytes(reader.read(_LENGTH_BYTES)))
        is_webp = file.startswith(b"RIFF")
        decode = partial(imagecodecs.webp_decode, hasalpha=alpha) if is_webp else imagecodecs.jpegxl_decode
        try:  # given its output, a decoder refuses a file of another size before it takes any memory
            section[...] = decode(file, out=np.empty(section.shape, np.uint8))
        except (RuntimeError, ValueError, IndexError) as error:
            raise ProxiqaError("the file is damaged: its lossless stream does not decode") from error
    return samples
