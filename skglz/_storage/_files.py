"""Models as JSON files."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skglz._messages import first_few, is_number, shortened
from skglz._storage._checksum import as_saved, checksum
from skglz._storage._storable import FORMAT_VERSION, EstimatorWriter, Storable, reader_for
from skglz._storage._values import MissingClassError

_FORMAT = "skglz-model"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside this one, which takes its place only if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist. Create it.")
    temporary = target.with_name(f".skglz-{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write an estimator to a JSON file that every later version of skglz can load.

    If anything fails, a file already at ``path`` stays as it was.

    Parameters
    ----------
    model : skglz estimator
        Fitted or not. Of a search save ``best_estimator_``; a pipeline needs pickle.
    path : str or path

    Examples
    --------
    >>> import json, pathlib, tempfile
    >>> from skglz import GLZRegressor, save
    >>> model = GLZRegressor().fit([[0], [0], [1]], [1, 3, 5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "frequency.json")
    ...     save(model, path)
    ...     json.loads(path.read_text())["format"]
    'skglz-model'
    """
    if not isinstance(model, Storable):
        raise TypeError(
            f"save takes an estimator of skglz and then a path; got {type(model).__name__}. Of a "
            "search save best_estimator_, and pickle a pipeline."
        )
    state = EstimatorWriter(for_json=True).value(model)
    head = {"format": _FORMAT, "format_version": FORMAT_VERSION, "sha256": checksum(state)}
    text = json.dumps(head | {"model": state}, allow_nan=False, separators=(",", ":"))
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


@contextmanager
def _reading(damaged: str) -> Iterator[None]:
    """Whatever NumPy or pandas raise over a part of a file, it means that the file is damaged."""
    try:
        yield
    except (MissingClassError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = shortened(str(error) if type(error) is ValueError else repr(error), 300)
        raise ValueError(f"{damaged}: {cause.rstrip('.')}. Restore it from a copy.") from error


def load(path: str | os.PathLike[str], *, custom: Sequence[type] = ()) -> Any:
    """Read an estimator that `save` wrote. No code from the file is run, and none is imported.

    Parameters
    ----------
    path : str or path
    custom : sequence of classes, optional
        Your own subclasses of distributions or estimators, if the model uses any.

    Raises
    ------
    ValueError
        If the file is no model, is damaged, or comes from a newer skglz.

    Examples
    --------
    >>> import tempfile
    >>> from skglz import GLZRegressor, load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(GLZRegressor().fit([[0], [0], [1]], [1, 3, 5]), f"{folder}/frequency.json")
    ...     model = load(f"{folder}/frequency.json")
    >>> model.predict([[0], [1]]).round(3)
    array([2., 5.])
    """
    content, name = Path(path).expanduser().read_bytes(), repr(os.fspath(path))
    damaged = f"{name} is damaged, or no model written by skglz.save"
    try:
        document = json.loads(content, parse_int=lambda text: -0.0 if text == "-0" else int(text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}: it is not JSON ({error}). Restore it from a copy.") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{damaged}: it does not have the format {_FORMAT!r}.")
    version: Any = document.get("format_version")
    if not (is_number(version) and version == int(version) >= 1):
        raise ValueError(f"{damaged}: {first_few([version])} is no format version.")
    reader = reader_for(int(version), custom)
    with _reading(damaged):
        model = reader.value(as_saved(document.get("model"), document.get("sha256"), version))
    if not isinstance(model, Storable):
        raise ValueError(f"{damaged}: it holds no estimator.")
    return model
