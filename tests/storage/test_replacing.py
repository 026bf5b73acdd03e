"""What every writer does with a file that is already there."""

import os
import stat
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pytest

import skglz
from skglz import GLZRegressor, pricing
from skglz._storage import _files

X = pd.DataFrame({"area": list("aabb") * 5})
Y = [1, 2, 3, 5] * 5
MODEL = GLZRegressor().fit(X, Y)
WRITERS = {
    "model.json": lambda path: skglz.save(MODEL, path),
    "tariff.json": lambda path: pricing.Tariff.from_model(MODEL).write(path),
    "tariff.csv": lambda path: pricing.Tariff.from_model(MODEL).write(path),
    "tariff.xlsx": lambda path: pricing.Tariff.from_model(MODEL).write(path),
    "tables.csv": lambda path: pricing.export_rating_tables(MODEL, path),
    "tables.xlsx": lambda path: pricing.export_rating_tables(MODEL, path),
}
USER, COLLEAGUE, TEAM, OTHER_TEAM = 61001, 61002, 61003, 61004

needs_root = pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid() != 0, reason="Only root can give files away."
)
needs_posix = pytest.mark.skipif(os.name != "posix", reason="The permissions are those of POSIX.")


def old_file(path, mode):
    path.write_text("old")
    path.chmod(mode)
    return path


def owner_group_and_mode(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


@pytest.mark.parametrize("name", [*WRITERS, "report.html"])
def test_a_read_only_file_is_refused(name, tmp_path):
    path = old_file(tmp_path / name, 0o444)
    write = WRITERS.get(name, lambda path: pricing.report(MODEL, X, Y, path))
    with pytest.raises(PermissionError, match="is read-only, so it was not replaced"):
        write(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@needs_root
@pytest.mark.parametrize("name", WRITERS)
def test_a_replaced_file_keeps_its_owner_group_and_mode(name, tmp_path):
    path = old_file(tmp_path / name, 0o640)
    os.chown(path, COLLEAGUE, TEAM)
    os.utime(path, (0, 0))
    WRITERS[name](path)
    assert path.read_bytes() != b"old"
    assert owner_group_and_mode(path) == (COLLEAGUE, TEAM, 0o640)
    assert path.stat().st_mtime > 0


@needs_posix
def test_a_confidential_file_is_not_readable_while_it_is_written(tmp_path):
    with _files.replacing(old_file(tmp_path / "rates", 0o600)) as temporary:
        temporary.write_text("new")
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600


@needs_posix
def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        skglz.save(MODEL, tmp_path)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not an ordinary file"):
        skglz.save(MODEL, tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def save_as_user(path):
    """Save in a child process that is no administrator, and say whether it was refused."""
    child = os.fork()
    if child == 0:
        status = 2
        try:
            os.setgroups([TEAM])
            os.setgid(USER)
            os.setuid(USER)
            skglz.save(MODEL, path)
            status = 0
        except PermissionError as error:
            status = 1 if "is read-only" in str(error) else 2
        finally:
            os._exit(status)
    return ["saved", "refused", "failed"][os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])]


@needs_root
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("before", "outcome", "after"),
    [
        ((USER, TEAM, 0o444), "refused", (USER, TEAM, 0o444)),
        ((COLLEAGUE, TEAM, 0o644), "refused", (COLLEAGUE, TEAM, 0o644)),
        ((COLLEAGUE, TEAM, 0o664), "saved", (USER, TEAM, 0o664)),
        ((USER, OTHER_TEAM, 0o640), "saved", (USER, OTHER_TEAM, 0o640)),
    ],
)
def test_an_ordinary_user_in_a_shared_folder(before, outcome, after):
    with TemporaryDirectory() as folder:  # pytest's folders are closed to other users.
        os.chmod(folder, 0o777)
        path = old_file(Path(folder, "model.json"), before[2])
        os.chown(path, *before[:2])
        assert save_as_user(path) == outcome
        assert owner_group_and_mode(path) == after
        assert os.listdir(folder) == ["model.json"]
        if outcome == "saved":
            assert skglz.load(path).intercept_ == MODEL.intercept_
        else:
            assert path.read_text() == "old"


def test_a_failed_copy_into_the_old_file_is_undone(tmp_path, monkeypatch):
    failures = [OSError("The disk is full.")]

    def fail_once(descriptor):
        if failures:
            raise failures.pop()

    path = old_file(tmp_path / "rates", 0o644)
    monkeypatch.setattr(os, "fsync", fail_once)
    with pytest.raises(OSError, match="disk is full"):
        _files._overwrite(path, b"new and longer")
    assert path.read_text() == "old"
