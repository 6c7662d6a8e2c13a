"""Importing this lets Pillow's ``Image.open`` read the ``.pxq`` files of the shipped models."""

from typing import Any

from PIL import Image, ImageFile

from proxiqa.coding import container
from proxiqa.errors import ProxiqaError
from proxiqa.io.metadata import pillow_info


class PxqImageFile(ImageFile.ImageFile):
    """Opening reads the container; torch and the model load with the pixels. Damage is an OSError, as Pillow's is."""

    format = "PXQ"
    format_description = "proxiqa's learned image codecs"

    def _open(self) -> None:
        assert self.fp is not None
        try:
            parts = container.parse(data := self.fp.read())
            self.info.update(pillow_info(parts.side.profile(), parts.side.metadata()).items())
        except ProxiqaError as error:
            raise OSError(str(error)) from error
        self._size = (parts.header.width, parts.header.height)
        self._mode = ("L" if parts.side.grey else "RGB") + ("A" if parts.side.transparent else "")
        self.tile = [ImageFile._Tile(self.format, (0, 0, *self.size), 0, (data,))]


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        from proxiqa.coding.model import load_model

        try:
            self.set_as_raw(load_model().decompress(self.args[0]).tobytes())
        except ProxiqaError as error:
            raise OSError(str(error)) from error
        return -1, 0  # finished, without an error


Image.register_open(PxqImageFile.format, PxqImageFile, lambda start: start.startswith(container.MAGIC))
Image.register_decoder(PxqImageFile.format, _Decoder)
Image.register_extension(PxqImageFile.format, ".pxq")
