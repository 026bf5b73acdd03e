"""X, y, weights, exposure and offset: checked, and turned into rates with weights.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skglz._data._frame import Frame
from skglz._data._outcomes import Outcomes, Sample
from skglz._data._values import as_column, check_not_negative, factorize, read_vector, to_numbers
from skglz._messages import caller_takes, check_choice, warn, which_rows
from skglz._text import shortened
from skglz._typing import Array, Table, Vector


@dataclass(frozen=True)
class Inputs:
    """How a model reads its data: which columns it expects, and which play a special role."""

    #: The estimator's name, for messages.
    owner: str
    #: The columns of the training data.
    columns: list[Any]
    #: Whether the training data had column names.
    named: bool
    exposure_column: Any = None
    offset_column: Any = None
    weight_type: str = "prior"
    #: Which of "exposure" and "offset" were passed to ``fit``. Scoring needs those too.
    arguments: list[str] = field(default_factory=list)
    #: Whether the fit had prior weights.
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
        passed = [name for name in ("exposure", "offset") if arguments.get(name) is not None]
        return cls(
            owner=owner,
            columns=frame.columns,
            named=frame.named,
            exposure_column=_resolve_column(frame, "exposure_column", exposure_column),
            offset_column=_resolve_column(frame, "offset_column", offset_column),
            weight_type=weight_type,
            arguments=passed,
            weighted=weight_type == "prior" and arguments.get("sample_weight") is not None,
            deductible_column=_resolve_column(frame, "deductible_column", deductible_column),
            limit_column=_resolve_column(frame, "limit_column", limit_column),
        )

    @property
    def reserved(self) -> list[Any]:
        """The columns with a special role, such as the exposure, which are no default terms."""
        roles = self.exposure_column, self.offset_column, self.deductible_column, self.limit_column
        return [column for column in roles if column is not None]

    def frame(self, X: Table) -> Frame:
        """Read new data, and match its columns to the training columns."""
        return Frame(X).align(self.columns, self.named, self.owner)

    def read(self, frame: Frame, name: str, argument: Vector) -> Array | None:
        """Read the "exposure", "offset" or "sample_weight", from the argument or from its column.

        The result is None if there is neither.
        """
        column = getattr(self, f"{name}_column", None)
        if argument is not None:
            refuse_column_name(name, argument, column)
            if column is not None and column in frame:
                raise ValueError(
                    f"The {name} is given twice: as {name}= and as the column {column!r}. Pass one."
                )
            label = name
            values = read_vector(argument, label, frame.n_rows, frame.index)
        elif column is None:
            return None
        elif column not in frame:
            advice = f"Add it, pass {name}="
            if name == "exposure":
                advice += ", or call predict_rate for a rate"
            raise ValueError(f"X lacks the {name} column {column!r}. {advice}.")
        else:
            label = f"The {name} column {column!r}"
            values = read_vector(frame.column(column), label)
        if name != "offset":
            check_not_negative(values, label)
        return values

    def layer(
        self, frame: Frame, deductible: Vector = None, limit: Vector = None
    ) -> dict[str, Array]:
        """Read each row's "deductible" and "limit", without checking their values."""
        return {
            "deductible": self._layer_bound(frame, "deductible", deductible, default=-np.inf),
            "limit": self._layer_bound(frame, "limit", limit, default=np.inf),
        }

    def _layer_bound(self, frame: Frame, name: str, argument: Vector, default: float) -> Array:
        """Read the deductible or the limit: from the argument, its column, or else the default."""
        column = getattr(self, f"{name}_column")
        if argument is not None:
            refuse_column_name(name, argument, column)
            return to_numbers(as_column(argument, name, frame.n_rows, frame.index), name)
        if column is None:
            return np.full(frame.n_rows, default)
        if column not in frame:
            raise ValueError(
                f"X lacks the {name} column {column!r}. Add it, or call predict for the mean "
                "from the ground up."
            )
        return frame.numbers(column, allow_missing=True)

    def require(self, method: str, **arguments: Vector) -> None:
        """Refuse to compare y with predictions without the exposure or offset that the fit had."""
        for name in self.arguments:
            if arguments[name] is None:
                raise ValueError(
                    f"This model was fitted with {name}=, so {method} needs {name}= too. Inside a "
                    f"search or a cross-validation, make it a column of X and name it in "
                    f"{name}_column, or turn on metadata routing with "
                    "sklearn.set_config(enable_metadata_routing=True)."
                )

    def warn_if_unweighted(self, sample_weight: Vector) -> None:
        """Warn if a model that was fitted with prior weights is scored without any."""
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
        """Read new rows with their y, as in the fit. ``purpose`` names the caller in messages."""
        frame = self.frame(X)
        self.require(purpose, exposure=exposure, offset=offset)
        sample = self.sample(frame, y, sample_weight, exposure, offset)
        require_rows(purpose, len(sample))
        return sample

    def unobserved(
        self, X: Table, sample_weight: Vector = None, exposure: Vector = None, offset: Vector = None
    ) -> Sample:
        """Read new rows to predict for. Their y is set to 0, and no row is left out."""
        frame = self.frame(X)
        weight = self.read(frame, "sample_weight", sample_weight)
        if self.weight_type == "frequency" or weight is None:
            weight = np.ones(frame.n_rows)
        exposure = self.read(frame, "exposure", exposure)
        offset = self.read(frame, "offset", offset)
        if exposure is not None:
            weight = weight * exposure
        return Sample(
            np.zeros(frame.n_rows),
            weight,
            count=None,
            exposure=exposure,
            offset=offset,
            frame=frame,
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
        """Check the arguments, leave out rows of weight or exposure 0, and turn y into a rate."""
        if y is None:
            raise ValueError(f"{self.owner} requires y to be passed, but the target y is None.")
        refuse_column_name("y", y)
        y = read_vector(y, "y", frame.n_rows, frame.index)
        sample_weight = self.read(frame, "sample_weight", sample_weight)
        exposure = self.read(frame, "exposure", exposure)
        weight, count = self._weight_and_count(sample_weight, exposure, frame.n_rows)
        extra_arrays = self._read_extras(frame, extras)
        offset = self.read(frame, "offset", offset)
        rows = Outcomes(y, weight, count, exposure, offset, extra_arrays)

        has_weight = rows.mass > 0
        if not has_weight.all():
            if exposure is not None:
                _refuse_outcomes_without_exposure(y, exposure, sample_weight)
            frame = frame[has_weight]
            rows = rows[np.flatnonzero(has_weight)]
        if rows.exposure is not None:
            rows = replace(rows, y=rows.y / rows.exposure)
        return Sample(**vars(rows), frame=frame)

    def _weight_and_count(
        self, sample_weight: Array | None, exposure: Array | None, n_rows: int
    ) -> tuple[Array, Array | None]:
        """Give each row's prior weight times exposure, and its frequency weight if it has one."""
        is_frequency = self.weight_type == "frequency"
        count = sample_weight if is_frequency else None
        weight = None if is_frequency else sample_weight
        if exposure is not None:
            weight = exposure if weight is None else weight * exposure
        if weight is None:
            weight = np.ones(n_rows)
        return weight, count

    def _read_extras(self, frame: Frame, extras: Mapping[str, Vector]) -> dict[str, Array]:
        """Read the further arguments that were passed, and any deductible and limit columns."""
        arrays = {}
        for name, values in extras.items():
            if values is not None:
                arrays[name] = _read_extra(values, name, frame)
        if self.deductible_column is not None or self.limit_column is not None:
            arrays |= self.layer(frame)
        return arrays


def refuse_column_name(name: str, argument: Vector, column: Any = None) -> None:
    """Refuse a column's name in an argument that takes the rows' values.

    ``column`` is the column that the model already reads for this argument, if there is one.
    """
    if not isinstance(argument, str):
        return
    text = shortened(repr(str(argument)))
    advice = f"Pass the column itself, as in {name}=X[{text}]."
    if argument == column:
        advice = f"Leave it out, since {name}_column already names that column."
    elif name in ("exposure", "offset") and caller_takes(f"{name}_column"):
        advice = f"{advice.rstrip('.')}, or fit the model with {name}_column={text}."
    raise ValueError(f"{name} takes a value for each row, but got the text {text}. {advice}")


def _resolve_column(frame: Frame, parameter: str, column: Any) -> Any:
    """Find the name of the column that a parameter such as exposure_column gives, if any."""
    if column is None:
        return None
    if np.iterable(column) and not isinstance(column, str | bytes | tuple):
        argument = parameter.removesuffix("_column")
        advice = "Make the values a column of X, and name that"
        if argument in ("exposure", "offset"):
            advice += f", or pass them as fit(..., {argument}=)"
        raise ValueError(
            f"{parameter} takes the name or position of one column of X, but got a "
            f"{type(column).__name__}. {advice}."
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
    """Refuse data without a row of positive weight. ``purpose`` names the caller."""
    if not n_rows:
        raise ValueError(f"No row has a positive weight and exposure, and {purpose} needs one.")


def _refuse_outcomes_without_exposure(y: Array, exposure: Array, weight: Array | None) -> None:
    """Refuse rows with exposure 0 whose y is not 0, unless their weight excludes them anyway."""
    unexposed = (exposure == 0) & (y != 0)
    if weight is not None:
        unexposed &= weight > 0
    if unexposed.any():
        raise ValueError(
            f"The exposure is 0 but y is not in {which_rows(unexposed)}. Give these rows an "
            "exposure, or remove them."
        )


def _read_extra(values: Vector, name: str, frame: Frame) -> Array:
    """Read a further argument of ``fit``: "cluster" as codes, any other as non-negative numbers."""
    refuse_column_name(name, values)
    if name != "cluster":
        values = read_vector(values, name, frame.n_rows, frame.index)
        check_not_negative(values, name)
        return values
    codes, _, _ = factorize(as_column(values, name, frame.n_rows, frame.index), name)
    if (codes < 0).any():
        raise ValueError(f"cluster is missing in {which_rows(codes < 0)}. Give each a cluster.")
    return codes
