"""A table's cells, packed into one run of bytes, so that a million rows need no object each.

A rule for reading cells runs once for each distinct cell, or once for each shape: "12.5 kW" and "73.1 kW"
have one shape, since they differ only in their digits. Arrays then carry its answer to every row.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, TypeVar, cast, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Codes = NDArray[np.uint64]
Row = tuple[int, list[str]]  # its line in the file, and its cells
Places = slice | NDArray[Any]
_Number = TypeVar("_Number", bound=np.number[Any])

_AT_ONCE = 1 << 15  # rows, whose arrays stay in the processor's cache
_PAD = bytes(8)  # cells are read eight bytes at a time
_MASKS = np.array([256**count - 1 for count in range(9)], np.uint64)
_EXACT_DIGITS = 15


def _blocks(count: int) -> Iterator[slice]:
    return (slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE))


def mixed(codes: Codes, more: Codes) -> Codes:
    """A code for each pair. Two pairs share one about once in 10¹⁹."""
    codes = (codes ^ (codes >> 29)) * 0xBF58476D1CE4E5B9 + more
    return (codes ^ (codes >> 32)) * 0x9E3779B97F4A7C15


def ascending(values: NDArray[_Number]) -> NDArray[_Number]:
    """As `np.unique`, which is many times slower if most values differ."""
    values = np.sort(values)
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def numbered(codes: NDArray[Any]) -> tuple[Ints, Ints]:
    """Where each distinct code first comes, in that order, and which of them each row has."""
    known = ascending(codes)
    ids, firsts = np.empty(len(codes), np.int32), np.full(len(known), len(codes))
    for block in _blocks(len(codes)):
        ids[block] = own = np.searchsorted(known, codes[block])
        np.minimum.at(firsts, own, block.start + np.arange(len(own)))
    return np.sort(firsts), np.argsort(np.argsort(firsts)).astype(np.int32)[ids]


def groups(ids: Ints) -> Iterator[tuple[int, Ints]]:
    """Each id with its rows, a block at a time."""
    for block in _blocks(len(ids)):
        order = np.argsort(ids[block], kind="stable") + block.start
        for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
            yield int(ids[rows[0]]), rows


@dataclass(frozen=True, eq=False)
class Cells(Sequence[str]):
    """One column."""

    text: bytes | bytearray = field(repr=False)
    starts: Ints
    sizes: Ints

    @staticmethod
    def of(texts: Iterable[str]) -> "Cells":
        return Rows.of((0, [text]) for text in texts).column(0)

    def __len__(self) -> int:
        return len(self.starts)

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: Places) -> "Cells": ...
    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, int | np.integer):
            return self.text[self.starts[at] : self.starts[at] + self.sizes[at]].decode()
        return Cells(self.text, self.starts[at], self.sizes[at])

    def __iter__(self) -> Iterator[str]:
        for block in _blocks(len(self)):
            for start, size in zip(self.starts[block].tolist(), self.sizes[block].tolist(), strict=True):
                yield self.text[start : start + size].decode()

    def codes(self, by_shape: bool = False) -> Codes:
        """Equal for equal cells. A shape keeps its first zeros, as 0,125 cannot be thousands."""
        eights = np.ndarray(len(self.text) - 7, "<u8", self.text, strides=(1,))
        codes = np.zeros(len(self), np.uint64)
        for block in _blocks(len(self)):
            starts, sizes, own = self.starts[block], self.sizes[block], codes[block]
            for done in range(0, sizes.max(), 8):
                rows = slice(None) if sizes.min() > done else np.flatnonzero(sizes > done)
                word = eights[starts[rows] + done] & _MASKS[np.minimum(sizes[rows] - done, 8)]
                if by_shape:
                    letters = word.view(np.uint8)
                    is_digit = letters - ord("0") < 10
                    if not done:
                        is_digit &= (letters != ord("0")) | np.tile(np.arange(8) > 3, len(word))
                    letters |= is_digit * np.uint8(15)
                    letters ^= is_digit * np.uint8(14)  # every digit is now 1
                own[rows] = mixed(own[rows], word)
        return codes

    def distinct(self, by_shape: bool = False) -> tuple[list[str], Ints]:
        """The first cell of each kind, in the order of the rows, and which of them each row has."""
        firsts, ids = numbered(self.codes(by_shape))
        return list(self[firsts]), ids

    def respelled(self, spell: Callable[[str], str]) -> "Cells":
        texts, ids = self.distinct()
        return Cells.of(map(spell, texts))[ids]

    def numbers(self, places: Sequence[int], like: str = "") -> Floats:
        """Of cells of one shape: each one's digits at these places, read in the form of `like`, as "-1.5"."""
        letters = np.frombuffer(self.text, np.uint8)
        if len(places) > _EXACT_DIGITS or "e" in like:
            spelled = np.tile(np.frombuffer((like or "0" * len(places)).encode(), np.uint8), (len(self), 1))
            spelled[:, spelled[0] - ord("0") < 10] = letters[self.starts[:, None] + np.array(places)]
            return np.array(list(map(float, spelled.view(f"S{spelled.shape[1]}").ravel().tolist())))
        whole, starts = np.zeros(len(self)), self.starts.astype(np.intp)
        for place in places:
            whole = 10 * whole + (letters[place:].take(starts) - ord("0"))
        return whole / float(10 ** len(like.partition(".")[2]) * (-1 if like.startswith("-") else 1))


@dataclass(frozen=True, eq=False)
class Rows(Sequence[Row]):
    text: bytes | bytearray = field(repr=False)  # UTF-8, with a zero before and after each cell
    edges: Ints  # where those zeros are
    index_: Ints  # for each row: its line, the edge before its first cell, and how many cells it has
    changed: dict[int, Cells] = field(default_factory=dict)  # columns that take the place of the text's

    @staticmethod
    def of(rows: Iterable[Row]) -> "Rows":
        def packed(some: list[Row]) -> Rows:
            widths = np.array([len(cells) for _, cells in some])
            text = "\0".join(["", *chain.from_iterable(cells for _, cells in some), ""]).encode(
                errors="replace"
            )
            index = np.column_stack([[line for line, _ in some], np.cumsum(widths) - widths, widths])
            return Rows(text, np.flatnonzero(np.frombuffer(text, np.uint8) == 0), index)

        waiting = iter(rows)
        return Rows.joined(map(packed, iter(lambda: list(islice(waiting, 4096)), [])))

    @staticmethod
    def joined(parts: Iterable["Rows"]) -> "Rows":
        if isinstance(parts, list) and len(parts) == 1:
            return cast(Rows, parts[0])
        text, edges, index, last, first = bytearray(), bytearray(), bytearray(), None, 0
        for part in parts:
            part = Rows.of(part) if part.changed else part
            if part.text is not last:  # parts of one sheet share its text
                last, first = part.text, len(edges) // 4
                edges += (part.edges + len(text)).astype(np.int32).tobytes()
                text += part.text
            index += (part.index_ + np.array([0, first, 0])).astype(np.int32).tobytes()
        text += _PAD
        return Rows(text, np.frombuffer(edges, np.int32), np.frombuffer(index, np.int32).reshape(-1, 3))

    @property
    def lines(self) -> Ints:
        return self.index_[:, 0]

    @property
    def widths(self) -> Ints:
        return np.maximum(self.index_[:, 2], max(self.changed, default=-1) + 1)

    def __len__(self) -> int:
        return len(self.index_)

    @overload
    def __getitem__(self, at: int) -> Row: ...
    @overload
    def __getitem__(self, at: Places) -> "Rows": ...
    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, int | np.integer):
            return next(iter(self[np.array([at])]))
        return replace(self, index_=self.index_[at], changed={c: own[at] for c, own in self.changed.items()})

    def __iter__(self) -> Iterator[Row]:
        for block in _blocks(len(self)):
            some = self[block]
            whole = some._between(0, len(self.edges))
            for line, text, *others in zip(some.lines.tolist(), whole, *some.changed.values(), strict=True):
                cells = text.split("\0")
                for column, cell in zip(self.changed, others, strict=True):
                    cells += [""] * (column + 1 - len(cells))
                    cells[column] = cell
                yield line, cells

    def _between(self, first: int, last: int) -> Cells:
        """Those cells of each row, as one text."""
        starts, sizes = np.empty((2, len(self)), np.int32)
        for block in _blocks(len(self)):
            _, edge, widths = self.index_[block].T
            before, after = (self.edges.take(edge + np.minimum(end, widths)) for end in (first, last))
            starts[block], sizes[block] = before + 1, np.maximum(after - before - 1, 0)
        return Cells(self.text, starts, sizes)

    def column(self, column: int) -> Cells:
        return self.changed[column] if column in self.changed else self._between(column, column + 1)

    def with_columns(self, columns: dict[int, Cells], alone: bool = False) -> "Rows":
        if alone:
            return replace(self, index_=self.index_ * np.array([1, 1, 0], np.int32), changed=columns)
        return replace(self, changed=self.changed | columns)

    def without(self, cells: list[str]) -> "Rows":
        """Less the rows that are just these cells, as headings are that come again."""
        wanted = Cells.of(cells)
        suspects = np.flatnonzero(self._between(0, len(self.edges)).sizes == sum(wanted.sizes + 1) - 1)
        for column, code in enumerate(wanted.codes()):
            suspects = suspects[self[suspects].column(column).codes() == code] if len(suspects) else suspects
        return self[np.delete(np.arange(len(self)), suspects)] if len(suspects) else self
