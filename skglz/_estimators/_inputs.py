"""X, y, weights, exposure and offset: checked, and turned into rates with weights."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skglz._design._frame import Frame
from skglz._design._layout import Layout
from skglz._design._survey import Question
from skglz._design._values import as_column, check_not_negative, factorize, read_vector
from skglz._messages import check_choice, which_rows
from skglz._solver._rows import BLOCK_ROWS, Block, Rows
from skglz._solver._totals import NO_ROWS
from skglz._storage._state import stored
from skglz._typing import Array, Table, Vector


@dataclass(frozen=True)
class Sample:
    """The rows that count, those of positive weight: their columns of X, and all the rest."""

    frame: Frame
    block: Block

    @property
    def scale(self) -> Array:
        """What turns a rate into y as the user has it."""
        exposure = self.block.exposure
        return np.ones(self.frame.n_rows) if exposure is None else exposure

    def spread(self, values: Array) -> Array:
        """One value for each row of X: NaN for those that do not count."""
        if self.frame.positions is None:
            return values
        out = np.full(self.frame.data.shape[0], np.nan)
        out[self.frame.positions] = values
        return out


@stored
@dataclass(frozen=True)
class Inputs:
    """How a model reads its data. ``arguments`` are those of ``fit`` that score needs too."""

    owner: str
    columns: list[Any]
    named: bool
    exposure_column: Any = None
    offset_column: Any = None
    weight_type: str = "prior"
    arguments: list[str] = field(default_factory=list)
    weighted: bool = False

    @classmethod
    def of(cls, estimator: Any, frame: Frame, **arguments: Vector) -> Inputs:
        """The inputs of an estimator that is about to be fitted."""
        weight_type = getattr(estimator, "weight_type", "prior")
        check_choice("weight_type", weight_type, ("prior", "frequency"))
        special = (getattr(estimator, f"{name}_column", None) for name in ("exposure", "offset"))
        try:
            exposure, offset = (None if c is None else frame.resolve(c) for c in special)
        except ValueError as error:
            raise ValueError(
                f"{error} Check exposure_column and offset_column. A ColumnTransformer keeps them "
                "with remainder='passthrough', verbose_feature_names_out=False and "
                "set_output(transform='pandas')."
            ) from None
        given = [name for name in ("exposure", "offset") if arguments.get(name) is not None]
        weighted = weight_type == "prior" and arguments.get("sample_weight") is not None
        owner = type(estimator).__name__
        return cls(
            owner, frame.columns, frame.named, exposure, offset, weight_type, given, weighted
        )

    @property
    def reserved(self) -> list[Any]:
        return [c for c in (self.exposure_column, self.offset_column) if c is not None]

    def attributes(self) -> dict[str, Any]:
        """scikit-learn's fitted attributes."""
        out: dict[str, Any] = {"n_features_in_": len(self.columns)}
        if self.named and all(isinstance(column, str) for column in self.columns):
            out["feature_names_in_"] = np.array(self.columns, dtype=object)
        return out

    def frame(self, X: Table) -> Frame:
        """New data, matched to the training columns."""
        return Frame(X).align(self.columns, self.named, self.owner)

    def read(self, frame: Frame, name: str, argument: Vector) -> Array | None:
        """The exposure, offset or sample_weight: from its column or from the argument."""
        column = getattr(self, f"{name}_column", None)
        if argument is not None:
            if column is not None and column in frame:
                raise ValueError(
                    f"The {name} is given twice: as {name}= and as the column {column!r}. Pass one."
                )
            values = read_vector(argument, name, frame.n_rows, frame.index)
        elif column is None:
            return None
        elif column not in frame:
            cure = ", or call predict_rate for a rate" * (name == "exposure")
            raise ValueError(f"X lacks the {name} column {column!r}. Add it, pass {name}={cure}.")
        else:
            name = f"The {name} column {column!r}"
            values = read_vector(frame.column(column), name)
        if not name.startswith(("offset", "The offset")):
            check_not_negative(values, name)
        return values

    def require(self, method: str, **arguments: Vector) -> None:
        """Refuse to judge y without the exposure or offset that the fit had."""
        for name in self.arguments:
            if arguments[name] is None:
                raise ValueError(
                    f"This model was fitted with {name}=, so {method} needs {name}= too. Inside a "
                    f"search or a cross-validation, make it a column of X and name it in "
                    f"{name}_column, or turn on metadata routing with "
                    "sklearn.set_config(enable_metadata_routing=True)."
                )

    def sample(
        self,
        frame: Frame,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        **extras: Vector,
    ) -> Sample:
        """Check everything, and leave out the rows of weight or exposure 0."""
        if y is None:
            raise ValueError(f"{self.owner} requires y to be passed, but the target y is None.")
        n = frame.n_rows
        y = read_vector(y, "y", n, frame.index)
        given = self.read(frame, "sample_weight", sample_weight)
        exposure = self.read(frame, "exposure", exposure)
        count, weight = (given, None) if self.weight_type == "frequency" else (None, given)
        if exposure is not None:
            weight = exposure if weight is None else weight * exposure
        more = {k: _read_extra(x, k, frame) for k, x in extras.items() if x is not None}
        offsets = (self.read(frame, "offset", offset),)
        block = Block(
            y, np.ones(n) if weight is None else weight, count, exposure, offsets, (), more
        )
        if not (counts := block.mass > 0).all():
            if exposure is not None:
                _check_unexposed(y, exposure, given)
            frame, block = frame.keep(counts), block[np.flatnonzero(counts)]
        if block.exposure is not None:
            block = replace(block, y=block.y / block.exposure)
        return Sample(frame, block)


def _check_unexposed(y: Array, exposure: Array, weight: Array | None) -> None:
    unexposed = (exposure == 0) & (y != 0) & (True if weight is None else weight > 0)
    if unexposed.any():
        raise ValueError(
            f"The exposure is 0 but y is not in {which_rows(unexposed)}. Give these rows an "
            "exposure, or remove them."
        )


def _read_extra(values: Vector, name: str, frame: Frame) -> Array:
    if name != "cluster":
        values = read_vector(values, name, frame.n_rows, frame.index)
        check_not_negative(values, name)
        return values
    codes = factorize(as_column(values, name, frame.n_rows, frame.index), name)[0]
    if (codes < 0).any():
        raise ValueError(f"cluster is missing in {which_rows(codes < 0)}. Give each a cluster.")
    return codes


def _answer(sample: Sample, questions: Sequence[Question]) -> list[Any] | None:
    mass = sample.block.mass
    if len(mass) < BLOCK_ROWS:
        return [question(sample.frame, mass) for question in questions] if len(mass) else None
    return Rows(questions).gather(operator.call, sample.frame, mass)  # side by side, on threads


def ask(samples: Rows, questions: list[Question]) -> list[list[Any]]:
    """Put a layout's questions to every sample that has rows."""
    answers = [answer for answer in samples.gather(_answer, questions) if answer is not None]
    if not answers:
        raise ValueError(NO_ROWS)
    return answers


def to_blocks(sample: Sample, layouts: Sequence[Layout], cells: bool = False) -> list[Block]:
    """Encode a sample, and cut it into blocks. With ``cells``, number its tariff cells."""
    block = sample.block
    if not len(block.y):
        return []
    designs = tuple(layout.encode(sample.frame) for layout in layouts)
    extras = dict(block.extras)
    if cells:
        extras["cell"] = designs[0].cells(block.offsets[0])
    if "cluster" in extras:
        extras["cluster"] = np.unique(extras["cluster"], return_inverse=True)[1]
    size, lone = sum(len(layout.indices) for layout in layouts), len(layouts[0].lone())
    # A block's Hessian should not cost more than its rows do.
    return replace(block, designs=designs, extras=extras).split(size * (size - lone) // 8)
