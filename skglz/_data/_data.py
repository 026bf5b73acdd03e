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


def _read_partition(
    inputs: Inputs, check: Callable[[Sample], Sample], frame: Frame, arguments: Mapping[str, Vector]
) -> Sample:
    """Read one Dask partition as a `Sample`, and pass that through the check."""
    return check(inputs.sample(frame, **arguments))


@dataclass(frozen=True)
class Data:
    """Everything that was passed to ``fit``, and the rules for reading it."""

    #: The table as the user gave it.
    X: Table
    #: The columns of X. On Dask it has their names and types, but no rows.
    frame: Frame
    #: The arguments with a value for each row, such as y and sample_weight, by name.
    arguments: Mapping[str, Vector]
    inputs: Inputs

    @classmethod
    def of(
        cls, X: Table, arguments: Mapping[str, Vector], distributable: bool, **reading: Any
    ) -> Data:
        """Collect the arguments of a fit.

        ``distributable`` says whether the estimator can fit a Dask DataFrame. ``reading`` holds the
        further arguments of `Inputs.of`.
        """
        frame = schema(X) if distributable and is_dask(X) else Frame(X)
        return cls(X, frame, arguments, Inputs.of(frame, arguments, **reading))

    @property
    def is_distributed(self) -> bool:
        return is_dask(self.X)

    def has(self, argument: str) -> bool:
        """Whether the user passed the argument of this name."""
        return self.arguments.get(argument) is not None

    def sample(self) -> Sample:
        """Read the rows of positive weight and exposure. X must be in memory."""
        return self.inputs.sample(self.frame, **self.arguments)

    def samples(self, check: Callable[[Sample], Sample]) -> Rows:
        """Read the rows of positive weight and exposure, as a `Sample` for each partition.

        Each sample is passed through ``check``. Data in memory are a single partition.
        """
        if self.is_distributed:
            read = partial(_read_partition, self.inputs, check)
            return read_partitions(read, self.X, self.arguments)
        return Rows([check(self.sample())])
