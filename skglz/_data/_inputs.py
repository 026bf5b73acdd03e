"""X, y, weights, exposure and offset: checked, and turned into rates with weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skglz._data._frame import Frame
from skglz._data._outcomes import Outcomes, Sample
from skglz._data._values import as_column, check_not_negative, factorize, read_vector, to_numbers
from skglz._messages import caller_takes, check_choice, shortened, warn, which_rows
from skglz._typing import Array, Table, Vector


@dataclass(frozen=True)
class Inputs:
    """How a model reads its data.

    ``owner`` is the estimator's name, and ``columns`` are those of the training data, ``named`` or
    not. ``arguments`` are those of ``fit`` that scoring needs too, and ``weighted`` says that the
    fit had prior weights.
    """

    owner: str
    columns: list[Any]
    named: bool
    exposure_column: Any = None
    offset_column: Any = None
    weight_type: str = "prior"
    arguments: list[str] = field(default_factory=list)
    weighted: bool = False
    deductible_column: Any = None
    limit_column: Any = None

    @classmethod
    def of(
        cls,
        frame: Frame,
        arguments: Mapping[str, Vector],
        owner: str,
        exposure_column: Any = None,
        offset_column: Any = None,
        weight_type: str = "prior",
        deductible_column: Any = None,
        limit_column: Any = None,
    ) -> Inputs:
        """The inputs of a model that is about to be fitted to this frame with these arguments."""
        check_choice("weight_type", weight_type, ("prior", "frequency"))
        own = _resolved(frame, exposure_column=exposure_column, offset_column=offset_column)
        layer = _resolved(frame, deductible_column=deductible_column, limit_column=limit_column)
        given = [name for name in ("exposure", "offset") if arguments.get(name) is not None]
        weighted = weight_type == "prior" and arguments.get("sample_weight") is not None
        return cls(
            owner, frame.columns, frame.named, own[0], own[1], weight_type, given, weighted, *layer
        )

    @property
    def reserved(self) -> list[Any]:
        own = self.exposure_column, self.offset_column, self.deductible_column, self.limit_column
        return [column for column in own if column is not None]

    def frame(self, X: Table) -> Frame:
        """New data, matched to the training columns."""
        return Frame(X).align(self.columns, self.named, self.owner)

    def read(self, frame: Frame, name: str, argument: Vector) -> Array | None:
        """The exposure, offset or sample_weight: from its column or from the argument."""
        column = getattr(self, f"{name}_column", None)
        if argument is not None:
            refuse_column_name(name, argument, column)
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

    def layer(
        self, frame: Frame, deductible: Vector = None, limit: Vector = None
    ) -> dict[str, Array]:
        """Each row's deductible and limit, unchecked: as given, from its column, or infinite."""
        out = {}
        for name, given, none in (("deductible", deductible, -np.inf), ("limit", limit, np.inf)):
            column = getattr(self, f"{name}_column")
            if given is not None:
                refuse_column_name(name, given, column)
                out[name] = to_numbers(as_column(given, name, frame.n_rows, frame.index), name)
            elif column is None:
                out[name] = np.full(frame.n_rows, none)
            elif column in frame:
                out[name] = frame.numbers(column, allow_missing=True)
            else:
                raise ValueError(
                    f"X lacks the {name} column {column!r}. Add it, or call predict for the mean "
                    "from the ground up."
                )
        return out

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

    def warn_if_unweighted(self, sample_weight: Vector) -> None:
        if self.weighted and sample_weight is None:
            warn(
                "This model was fitted with prior weights but is scored without, as if each were "
                "1. Pass sample_weight. In a pipeline turn on metadata routing, or fit totals with "
                "exposure_column."
            )

    def observed(
        self,
        purpose: str,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
    ) -> Sample:
        """New rows with their outcomes, read as in the fit; ``purpose`` is named in messages."""
        frame = self.frame(X)
        self.require(purpose, exposure=exposure, offset=offset)
        sample = self.sample(frame, y, sample_weight, exposure, offset)
        require_rows(purpose, len(sample))
        return sample

    def unobserved(
        self, X: Table, sample_weight: Vector = None, exposure: Vector = None, offset: Vector = None
    ) -> Sample:
        """New rows without outcomes. Those of exposure 0 stay."""
        frame = self.frame(X)
        weight = self.read(frame, "sample_weight", sample_weight)
        if self.weight_type == "frequency" or weight is None:
            weight = np.ones(frame.n_rows)
        exposure = self.read(frame, "exposure", exposure)
        offset = self.read(frame, "offset", offset)
        weight = weight if exposure is None else weight * exposure
        return Sample(np.zeros(frame.n_rows), weight, None, exposure, offset, frame=frame)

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
        refuse_column_name("y", y)
        n = frame.n_rows
        y = read_vector(y, "y", n, frame.index)
        given = self.read(frame, "sample_weight", sample_weight)
        exposure = self.read(frame, "exposure", exposure)
        count, weight = (given, None) if self.weight_type == "frequency" else (None, given)
        if exposure is not None:
            weight = exposure if weight is None else weight * exposure
        more = {k: _read_extra(x, k, frame) for k, x in extras.items() if x is not None}
        if self.deductible_column is not None or self.limit_column is not None:
            more |= self.layer(frame)
        weight = np.ones(n) if weight is None else weight
        offset = self.read(frame, "offset", offset)
        rows = Outcomes(y, weight, count, exposure, offset, more)
        if not (counts := rows.mass > 0).all():
            if exposure is not None:
                _check_unexposed(y, exposure, given)
            frame, rows = frame[counts], rows[np.flatnonzero(counts)]
        if rows.exposure is not None:
            rows = replace(rows, y=rows.y / rows.exposure)
        return Sample(**vars(rows), frame=frame)


def refuse_column_name(name: str, argument: Vector, column: Any = None) -> None:
    """Refuse a column's name in an argument that takes the rows' values.

    ``column`` is the column that the model already reads for this argument, if there is one.
    """
    if not isinstance(argument, str):
        return
    text = shortened(repr(str(argument)))
    cure = f"Pass the column itself, as in {name}=X[{text}]."
    if argument == column:
        cure = f"Leave it out, since {name}_column already names that column."
    elif name in ("exposure", "offset") and caller_takes(f"{name}_column"):
        cure = f"{cure.rstrip('.')}, or fit the model with {name}_column={text}."
    raise ValueError(f"{name} takes a value for each row, but got the text {text}. {cure}")


def _resolved(frame: Frame, **columns: Any) -> list[Any]:
    """Find the names of the columns that these parameters give by name or position."""
    return [_resolved_column(frame, name, column) for name, column in columns.items()]


def _resolved_column(frame: Frame, parameter: str, column: Any) -> Any:
    if column is None:
        return None
    if np.iterable(column) and not isinstance(column, str | bytes | tuple):
        argument = parameter.removesuffix("_column")
        cure = "Make the values a column of X, and name that"
        if argument in ("exposure", "offset"):
            cure += f", or pass them as fit(..., {argument}=)"
        raise ValueError(
            f"{parameter} takes the name or position of one column of X, but got a "
            f"{type(column).__name__}. {cure}."
        )
    try:
        return frame.resolve(column)
    except ValueError as error:
        raise ValueError(
            f"{error} Check {parameter}. A ColumnTransformer keeps a column with "
            "remainder='passthrough', verbose_feature_names_out=False and "
            "set_output(transform='pandas')."
        ) from None


def require_rows(purpose: str, n_rows: float) -> None:
    """Refuse data in which no row counts."""
    if not n_rows:
        raise ValueError(f"No row has a positive weight and exposure, and {purpose} needs one.")


def _check_unexposed(y: Array, exposure: Array, weight: Array | None) -> None:
    unexposed = (exposure == 0) & (y != 0) & (True if weight is None else weight > 0)
    if unexposed.any():
        raise ValueError(
            f"The exposure is 0 but y is not in {which_rows(unexposed)}. Give these rows an "
            "exposure, or remove them."
        )


def _read_extra(values: Vector, name: str, frame: Frame) -> Array:
    refuse_column_name(name, values)
    if name != "cluster":
        values = read_vector(values, name, frame.n_rows, frame.index)
        check_not_negative(values, name)
        return values
    codes = factorize(as_column(values, name, frame.n_rows, frame.index), name)[0]
    if (codes < 0).any():
        raise ValueError(f"cluster is missing in {which_rows(codes < 0)}. Give each a cluster.")
    return codes
