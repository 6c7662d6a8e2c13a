"""Writing a baseline JPEG file from quantised DCT coefficients."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from proxiqa.errors import needs_extra
from proxiqa.io.images import encode
from proxiqa.io.metadata import Metadata, pillow_info

JFIF_BYTES = 18  # of the segment that libjpeg writes after the start of the image
_JFIF_END = 2 + JFIF_BYTES


def write_levels(levels: Sequence[np.ndarray], tables: np.ndarray, width: int, height: int, subsampled: bool) -> bytes:
    """``levels`` is rows×columns×8×8 for Y, or for Y, Cb and Cr, and ``tables`` has 8×8 steps for each of them."""
    with needs_extra("a tuned JPEG"):
        import jpeglib

    jpeg = jpeglib.from_dct(*levels, qt=tables.astype(np.uint16), quant_tbl_no=np.arange(len(levels)))
    jpeg.width, jpeg.height = width, height
    if len(levels) > 1:  # which jpeglib would guess from the counts of blocks
        jpeg.samp_factor = np.array([[1 + subsampled] * 2, [1, 1], [1, 1]], np.int16)
    with TemporaryDirectory(prefix="proxiqa-") as folder:
        jpeg.write_dct(str(path := Path(folder, "levels.jpg")), flags=["+OPTIMIZE_CODING"])
        return path.read_bytes()


def with_segments(data: bytes, profile: bytes | None, metadata: Metadata) -> bytes:
    """A bare file of libjpeg's with a profile, EXIF and XMP, in the segments that Pillow makes of them."""
    pixel = np.zeros((1, 1), np.uint8)
    full, bare = encode(pixel, "JPEG", **pillow_info(profile, metadata)), encode(pixel, "JPEG")
    return data[:_JFIF_END] + full[_JFIF_END : _JFIF_END + len(full) - len(bare)] + data[_JFIF_END:]
