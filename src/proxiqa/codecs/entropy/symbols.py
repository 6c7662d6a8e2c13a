"""Integer symbols to bytes and back, through integer tables and constriction's range coder."""

import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import constriction
import numpy as np
import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError

TOTAL = 2**24  # the frequencies of a table sum to this
LIMIT = 2**15 - 1  # the largest magnitude of a symbol
_MARGIN = 32  # symbols on either side that are too rare to matter, yet spared the longer escape code
_MAX_TABLES = 2**15 - 1

_uniform = constriction.stream.model.Uniform
_ANY_TABLE = constriction.stream.model.Categorical(perfect=False)


class MismatchError(ProxiqaError):
    """The decoder did not find the symbols that the encoder wrote."""


class _Table(NamedTuple):
    model: Any
    #: The lowest symbol, and the code of the escape.
    offset: int
    escape: int


class Tables(nn.Module):
    """Frequency tables, stored end to end. Table ``i`` covers the symbols from ``offsets[i]`` up, then an escape."""

    frequencies: Tensor
    lengths: Tensor
    offsets: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("frequencies", "lengths", "offsets"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int32))
        self.entries: list[_Table] = []

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        for name, buffer in list(self.named_buffers()):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].numel()))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def fill(self, probabilities: Tensor) -> None:
        """Make one table from each row of probabilities, whose middle column is the symbol 0."""
        tables, offsets = [], []
        for row in probabilities.detach().cpu().double().numpy():
            likely = np.flatnonzero(row >= min(1 / TOTAL, row.max()))
            first = max(likely[0] - _MARGIN, 0)
            kept = row[first : likely[-1] + _MARGIN + 1]
            shares = np.append(kept, max(1 - kept.sum(), 0))
            table = 1 + (shares / shares.sum() * (TOTAL - len(shares))).astype(np.int32)
            table[table.argmax()] += TOTAL - table.sum()
            tables.append(table)
            offsets.append(first - len(row) // 2)
        self.frequencies = self.frequencies.new_tensor(np.concatenate(tables))
        self.lengths = self.lengths.new_tensor([len(table) for table in tables])
        self.offsets = self.offsets.new_tensor(offsets)

    def prepare(self, count: int) -> None:
        """Check that there are ``count`` sound tables, and hand them to the range coder."""
        frequencies, lengths, offsets = (buffer.cpu().numpy().astype(np.int64) for buffer in self.buffers())
        sound = len(lengths) == len(offsets) == count <= _MAX_TABLES and lengths.sum() == len(frequencies)
        if not sound or lengths.min() < 2 or frequencies.min() < 1 or (np.abs(offsets) + lengths).max() > LIMIT:
            raise ValueError("its entropy tables do not fit the network")
        self.entries = []
        for table, offset in zip(np.split(frequencies, lengths.cumsum()[:-1]), offsets):
            if table.sum() != TOTAL:
                raise ValueError("an entropy table has the wrong total")
            # constriction adds 1 to each share after scaling the rest to TOTAL − n. Here it scales by exactly 1.
            model = constriction.stream.model.Categorical((table - 1).astype(np.float64), perfect=False)
            self.entries.append(_Table(model, int(offset), len(table) - 1))


class _Runs(NamedTuple):
    """Symbols grouped by their table, which allows one coder call a table."""

    order: np.ndarray
    #: Each group's place in that order, and its table.
    each: list[tuple[slice, _Table]]
    counts: np.ndarray
    offsets: np.ndarray
    escapes: np.ndarray


def _runs(indexes: Tensor, tables: Tables) -> _Runs:
    flat = indexes.to("cpu", torch.int16).flatten().numpy()
    order = np.argsort(flat.astype(np.uint8) if len(tables.entries) <= 256 else flat, kind="stable")
    counts = np.bincount(flat)
    used = np.flatnonzero(counts)
    places = map(slice, (counts.cumsum() - counts)[used].tolist(), counts.cumsum()[used].tolist())
    chosen = [tables.entries[index] for index in used.tolist()]
    offsets, escapes = np.array([[each.offset for each in chosen], [each.escape for each in chosen]], np.int32)
    return _Runs(order, list(zip(places, chosen)), counts[used], offsets, escapes)


class _Checked:
    """A running CRC-32 of every symbol that has passed."""

    def __init__(self, seed: bytes) -> None:
        self.checksum = zlib.crc32(seed)

    def note(self, symbols: np.ndarray) -> None:
        self.checksum = zlib.crc32(np.ascontiguousarray(symbols, dtype="<i2").data, self.checksum)


class SymbolWriter(_Checked):
    def __init__(self, seed: bytes = b"") -> None:
        super().__init__(seed)
        self._coder = constriction.stream.queue.RangeEncoder()

    def write(self, symbols: Tensor, indexes: Tensor, tables: Tables) -> None:
        """Code each symbol, a whole number within ±LIMIT, with the table that ``indexes`` holds at its place."""
        values = symbols.to("cpu", torch.int32).flatten().numpy()
        self.note(values)
        runs = _runs(indexes, tables)
        values = values[runs.order]
        codes, escapes = values - runs.offsets.repeat(runs.counts), runs.escapes.repeat(runs.counts)
        outside = (codes < 0) | (codes >= escapes)
        codes, escaping = np.where(outside, escapes, codes), outside.any()
        for run, table in runs.each:
            self._coder.encode(codes[run], table.model)
            if escaping and outside[run].any():
                self.write_uniform(values[run][outside[run]] + 2**15, 16)

    def write_each(self, symbols: np.ndarray, offsets: np.ndarray, frequencies: np.ndarray) -> None:
        """Code n symbols, each with a table of its own: a row of ``frequencies``, from its offset up to the escape."""
        self.note(symbols)
        codes, escape = symbols - offsets, frequencies.shape[1] - 1
        outside = (codes < 0) | (codes >= escape)
        self._coder.encode(np.where(outside, escape, codes).astype(np.int32), _ANY_TABLE, frequencies - 1.0)
        self.write_uniform(symbols[outside] + 2**15, 16)

    def write_uniform(self, values: Iterable[int], bits: int) -> None:
        self._coder.encode(np.asarray(values, dtype=np.int32), _uniform(2**bits))

    def write_check(self) -> None:
        self.write_uniform([self.checksum & 0xFFFF], 16)

    def finish(self) -> bytes:
        return self._coder.get_compressed().astype("<u4").tobytes()


class SymbolReader(_Checked):
    def __init__(self, stream: bytes, seed: bytes = b"") -> None:
        super().__init__(seed)
        self.size = len(stream)
        self._coder = constriction.stream.queue.RangeDecoder(np.frombuffer(stream, "<u4").astype(np.uint32))

    def read(self, indexes: Tensor, tables: Tables) -> Tensor:
        """Symbols in the shape of ``indexes``, as int32."""
        runs = _runs(indexes, tables)
        grouped, values = np.empty((2, len(runs.order)), np.int32)
        for run, (model, offset, escape) in runs.each:
            codes = grouped[run] = self._decode(model, run.stop - run.start)
            if codes.max() == escape:
                outside = codes == escape
                grouped[run][outside] = self.read_uniform(int(outside.sum()), 16) - 2**15 - offset
        values[runs.order] = grouped + runs.offsets.repeat(runs.counts)
        self.note(values)
        return torch.from_numpy(values).view(indexes.shape)

    def read_each(self, offsets: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        codes = self._decode(_ANY_TABLE, frequencies - 1.0)
        symbols, outside = codes + offsets, codes == frequencies.shape[1] - 1
        symbols[outside] = self.read_uniform(int(outside.sum()), 16) - 2**15
        self.note(symbols)
        return symbols

    def read_uniform(self, count: int, bits: int) -> np.ndarray:
        return self._decode(_uniform(2**bits), count)

    def read_check(self) -> None:
        if self.read_uniform(1, 16)[0] != self.checksum & 0xFFFF:
            raise MismatchError

    def _decode(self, model: Any, count_or_tables: int | np.ndarray) -> np.ndarray:
        try:
            return self._coder.decode(model, count_or_tables)
        except AssertionError:  # how constriction reports bytes that no encoder could have written
            raise MismatchError from None
