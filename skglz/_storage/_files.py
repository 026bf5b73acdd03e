"""Models as JSON files, and the way in which every writer replaces a file."""

from __future__ import annotations

import json
import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from skglz._messages import first_few, is_number
from skglz._storage._checksum import as_saved, checksum
from skglz._storage._storable import FORMAT_VERSION, EstimatorWriter, Storable, reader_for
from skglz._storage._values import MissingClassError
from skglz._text import shortened

#: The value of the key "format", by which a file shows that it is a stored model.
_FORMAT = "skglz-model"
#: The message about a damaged file quotes at most this many characters of the cause.
_MAX_CAUSE_LENGTH = 300
#: The permissions to write, of the owner, the group and all others.
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def _check_writable(target: Path) -> None:
    """Refuse a place that the user may not write to, or that holds something other than a file."""
    name = repr(str(target))
    folder = repr(str(target.parent))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it.")
    if target.is_dir():
        raise IsADirectoryError(f"{name} is a folder. Give the path of a file.")
    if target.exists():
        if not target.is_file():
            raise OSError(f"{name} is not an ordinary file. Give another path.")
        # A rename needs no permission on the file itself, and an administrator needs none at all.
        marked_read_only = not target.stat().st_mode & _WRITE_BITS
        if marked_read_only or not os.access(target, os.W_OK):
            raise PermissionError(
                f"{name} is read-only, so it was not replaced. Make it writable, or give another "
                "path."
            )
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(
            f"The folder {folder} is read-only, so nothing was written. Make it writable, or give "
            "another path."
        )


def _copy_ownership(old: os.stat_result, new: Path) -> bool:
    """Give a file the old one's group and, if allowed, its owner. Say whether it has the group."""
    if not hasattr(os, "chown"):  # Windows has no groups of this kind.
        return True
    # Only an administrator may give a file away, but anyone may give it to a group of theirs.
    with suppress(OSError):
        os.chown(new, -1, old.st_gid)
    with suppress(OSError):
        os.chown(new, old.st_uid, -1)
    return new.stat().st_gid == old.st_gid


def _overwrite(target: Path, content: bytes) -> None:
    """Write into the file itself, and put its old content back if that fails."""

    def write(data: bytes) -> None:
        # The file is cut only afterwards, so a full disk still has room for the old content.
        with open(target, "rb+") as file:
            file.write(data)
            file.truncate()
            os.fsync(file.fileno())

    old_content = target.read_bytes()
    try:
        write(content)
    except BaseException:
        write(old_content)
        raise


def _replace_file(target: Path, complete: Path) -> None:
    """Put a complete file in the place of another, with the other's group and permissions."""
    if not _copy_ownership(target.stat(), complete):
        # The user is not in the group, which then survives only on the old file itself.
        _overwrite(target, complete.read_bytes())
        return
    written = complete.stat()
    shutil.copystat(target, complete)  # This brings access control lists along, and the old times.
    os.utime(complete, ns=(written.st_atime_ns, written.st_mtime_ns))
    os.replace(complete, target)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path beside this one, which takes its place only if the block succeeds.

    A read-only file is refused. A file that is replaced keeps its group, its permissions and,
    where the system allows it, its owner.
    """
    target = Path(path).expanduser().resolve()
    _check_writable(target)
    temporary = target.with_name(f".skglz-{uuid.uuid4().hex}{target.suffix}")
    replaces_a_file = target.exists()
    try:
        if replaces_a_file:
            # The old file may be confidential, so others cannot read the new one meanwhile.
            temporary.touch(stat.S_IRUSR | stat.S_IWUSR, exist_ok=False)
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if replaces_a_file and target.exists():
            _replace_file(target, temporary)
        else:
            os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write an estimator to a JSON file that every later version of skglz can load.

    If anything fails, a file already at ``path`` stays as it was. A read-only file is refused, and
    a file that is replaced keeps its group and permissions.

    Parameters
    ----------
    model : skglz estimator
        Fitted or not. Of a search save ``best_estimator_``; a pipeline needs pickle.
    path : str or path

    Raises
    ------
    PermissionError
        If the file or its folder is read-only.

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
    """Report any error in the block as a damaged file, in a message that starts with ``damaged``.

    NumPy and pandas raise many kinds of error over parts that do not fit together.
    """
    try:
        yield
    except (MissingClassError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = str(error) if type(error) is ValueError else repr(error)
        cause = shortened(cause, _MAX_CAUSE_LENGTH)
        raise ValueError(f"{damaged}: {cause.rstrip('.')}. Restore it from a copy.") from error


def _parse_integer(text: str) -> float:
    """Parse an integer of a JSON file. Some programs write the float -0.0 as -0."""
    return -0.0 if text == "-0" else int(text)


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
    content = Path(path).expanduser().read_bytes()
    name = repr(os.fspath(path))
    damaged = f"{name} is damaged, or no model written by skglz.save"
    try:
        document = json.loads(content, parse_int=_parse_integer)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}: it is not JSON ({error}). Restore it from a copy.") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{damaged}: it does not have the format {_FORMAT!r}.")
    version: Any = document.get("format_version")
    is_whole_number = is_number(version) and version == int(version)
    if not is_whole_number or version < 1:
        raise ValueError(f"{damaged}: {first_few([version])} is no format version.")
    reader = reader_for(int(version), custom)
    with _reading(damaged):
        state = as_saved(document.get("model"), document.get("sha256"), version)
        model = reader.value(state)
    if not isinstance(model, Storable):
        raise ValueError(f"{damaged}: it holds no estimator.")
    return model
