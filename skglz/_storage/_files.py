"""Models as JSON files."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skglz._storage._state import FORMAT_VERSION, MissingClassError, decode, encode, upgrade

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


def _checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write an estimator to a JSON file that every later version of skglz can load.

    If anything fails, a file already at ``path`` stays as it was.

    Parameters
    ----------
    model : skglz estimator
        Fitted or not. Of a search save ``best_estimator_``; a pipeline needs pickle.
    path : str or path
    """
    if not hasattr(model, "_storable"):
        raise TypeError(
            f"save takes an estimator of skglz and then a path; got {type(model).__name__}. Of a "
            "search save best_estimator_, and pickle a pipeline."
        )
    state = encode(model, for_json=True)
    head = {"format": _FORMAT, "format_version": FORMAT_VERSION, "sha256": _checksum(state)}
    text = json.dumps(head | {"model": state}, allow_nan=False, separators=(",", ":"))
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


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
    """
    content, name = Path(path).expanduser().read_bytes(), repr(os.fspath(path))
    damaged = f"{name} is damaged, or no model written by skglz.save"
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}: it is not JSON ({error}). Restore it from a copy.") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{damaged}: it does not have the format {_FORMAT!r}.")
    version, state = document.get("format_version"), document.get("model")
    newer = isinstance(version, int) and version > FORMAT_VERSION
    if not newer and document.get("sha256") != _checksum(state):
        raise ValueError(f"{damaged}: its checksum does not match. Restore it from a copy.")
    state = upgrade(state, version)
    try:
        model = decode(state, custom)
    except MissingClassError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise ValueError(f"{damaged}: {error!r}.") from error
    if not hasattr(model, "_storable"):
        raise ValueError(f"{damaged}: it holds no estimator.")
    return model
