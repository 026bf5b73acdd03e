"""Bookkeeping for the readers of files: every filled cell is used, or the user is told of it.

To *use* or *mark* a cell is to tick it off in the `Ledger`. A *place* is its row and column.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from skglz._io.read_cells import Cell, Place, Sheet, address, describe
from skglz._messages import first_few, warn

#: A message quotes this many blocks of unused cells on a sheet, and gives the range of the rest.
_MAX_BLOCKS_QUOTED = 6
#: Of each block it quotes this many cells.
_MAX_CELLS_QUOTED = 3

Positions = int | slice | Sequence[int]


class Ledger:
    """The filled cells of one sheet that a reader has not used yet.

    A cell is used if it went into the result, or if the reader understood it to have no bearing on
    the result, as a title has none.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._unused = np.not_equal(sheet.cells, np.array(None))

    def use(self, rows: Positions = slice(None), columns: Positions = slice(None)) -> None:
        """Mark the cells where these rows and columns cross. By default they are all."""
        n_rows, n_columns = self._unused.shape
        self._unused[np.ix_(_listed(rows, n_rows), _listed(columns, n_columns))] = False

    def use_places(self, places: Iterable[Place]) -> None:
        """Mark single cells, each given by its row and column."""
        for place in places:
            self._unused[place] = False

    def use_if(self, is_understood: Callable[[Cell], bool]) -> None:
        """Mark every cell that passes a test."""
        self.use_places(place for place in self.unused() if is_understood(self.sheet.cells[place]))

    def unused(self) -> list[Place]:
        """The filled cells that are not marked, row by row."""
        return [(row, column) for row, column in np.argwhere(self._unused).tolist()]

    def describe_unused(self) -> str:
        """Name the unused cells, as in "E1:F3 ('Age', 'Relativity', '<25' and 3 more)".

        Cells that touch are named together. The text is empty if every cell is used.
        """
        if not self._unused.any():
            return ""
        blocks = _touching_blocks(self._unused)
        names = [self._describe_block(block) for block in blocks[:_MAX_BLOCKS_QUOTED]]
        others = [place for block in blocks[_MAX_BLOCKS_QUOTED:] for place in block]
        if others:
            names.append(f"{len(others):,} more in {_extent(others)}")
        listed = ", ".join(names)
        if self.sheet.name is None:
            return listed
        return f"{listed} on sheet {self.sheet.name!r}"

    def _describe_block(self, block: list[Place]) -> str:
        quoted = ", ".join(describe(self.sheet.cells[place]) for place in block[:_MAX_CELLS_QUOTED])
        if len(block) > _MAX_CELLS_QUOTED:
            quoted += f" and {len(block) - _MAX_CELLS_QUOTED:,} more"
        return f"{_extent(block)} ({quoted})"


def warn_of_unused(ledgers: Iterable[Ledger], cure: str) -> None:
    """Give one warning that names the unused cells of all sheets. ``cure`` is the advice."""
    descriptions = [text for text in map(Ledger.describe_unused, ledgers) if text]
    if descriptions:
        warn(f"These cells are not used: {'; '.join(descriptions)}. {cure}")


def warn_of_hidden(names: Sequence[str], cure: str) -> None:
    """Name the hidden sheets that were not read, if there are any."""
    if names:
        warn(f"Hidden sheets are not read: {first_few(names, len(names))}. {cure}")


def _listed(positions: Positions, size: int) -> Sequence[int]:
    """List the rows or columns that an index, a slice or a list selects among ``size``."""
    if isinstance(positions, slice):
        return range(size)[positions]
    if isinstance(positions, int | np.integer):
        return [positions]
    return positions


def _touching_blocks(mask: np.ndarray) -> list[list[Place]]:
    """The groups of true cells of ``mask`` that share a side, in the order of their first cells."""
    from scipy.ndimage import label

    numbers, n_blocks = label(mask)
    blocks: list[list[Place]] = [[] for _ in range(n_blocks)]
    for row, column in np.argwhere(mask).tolist():
        blocks[numbers[row, column] - 1].append((row, column))
    return blocks


def _extent(places: list[Place]) -> str:
    """The smallest range that holds these cells, such as "B4:F9", or "B4" for one cell."""
    rows, columns = zip(*places, strict=True)
    first = address(min(rows), min(columns))
    last = address(max(rows), max(columns))
    return first if first == last else f"{first}:{last}"
