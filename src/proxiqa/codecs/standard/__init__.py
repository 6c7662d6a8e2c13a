"""The ``standard`` architecture."""

from proxiqa.codecs.standard.network import Standard

__all__ = ["Standard"]
