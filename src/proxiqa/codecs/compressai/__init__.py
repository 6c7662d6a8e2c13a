"""Codecs that are built from CompressAI's layers or are its models."""

from proxiqa.codecs.compressai.balle import Bls, Bmshj
from proxiqa.codecs.compressai.base import CompressAIBase
from proxiqa.codecs.compressai.cheng import ChengGmm
from proxiqa.codecs.compressai.registered import registered_codec, registered_name

__all__ = ["Bls", "Bmshj", "ChengGmm", "CompressAIBase", "registered_codec", "registered_name"]
