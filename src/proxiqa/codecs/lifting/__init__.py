"""The ``lifting`` architecture."""

from proxiqa.codecs.lifting.network import Lifting

__all__ = ["Lifting"]
