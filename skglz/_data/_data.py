"""The arguments of a fit, whether they are in memory or on Dask."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from skglz._data._frame import Frame, is_dask
from skglz._data._inputs import Inputs
from skglz._data._outcomes import Sample
from skglz._data._partitions import read_partitions, schema
from skglz._data._rows import Rows
from skglz._typing import Table, Vector


def _read(
    inputs: Inputs, check: Callable[[Sample], Sample], frame: Frame, arguments: Mapping[str, Vector]
) -> Sample:
    return check(inputs.sample(frame, **arguments))


@dataclass(frozen=True)
class Data:
    """X and, by name, what comes with its rows. On Dask, ``frame`` has X's columns but no rows."""

    X: Table
    frame: Frame
    arguments: Mapping[str, Vector]
    inputs: Inputs

    @classmethod
    def of(
        cls, X: Table, arguments: Mapping[str, Vector], distributable: bool, **reading: Any
    ) -> Data:
        """``reading`` are the arguments of `Inputs.of`."""
        frame = schema(X) if distributable and is_dask(X) else Frame(X)
        return cls(X, frame, arguments, Inputs.of(frame, arguments, **reading))

    @property
    def is_distributed(self) -> bool:
        return is_dask(self.X)

    def has(self, argument: str) -> bool:
        return self.arguments.get(argument) is not None

    def sample(self) -> Sample:
        """The rows that count, if they are in memory."""
        return self.inputs.sample(self.frame, **self.arguments)

    def samples(self, check: Callable[[Sample], Sample]) -> Rows:
        """The rows that count, as a `Sample` for each partition, passed through a check."""
        if self.is_distributed:
            return read_partitions(partial(_read, self.inputs, check), self.X, self.arguments)
        return Rows([check(self.sample())])
