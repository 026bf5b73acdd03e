"""Other programs that price a tariff: three databases, and LibreOffice."""

import io
import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest

TYPES = {"i": "bigint", "f": "double precision", "b": "boolean"}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def in_sqlite(rows, table, query):
    with closing(sqlite3.connect(":memory:")) as connection:
        rows.to_sql(table, connection, index=False)
        return pd.read_sql(query, connection)


def in_duckdb(rows, table, query):
    """Through Arrow, so that a NaN stays one and is not made NULL."""
    import pyarrow as pa

    columns = {x: pa.array(rows[x], from_pandas=rows[x].dtype.kind != "f") for x in rows}
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("given", pa.table(columns))
        connection.execute(f"CREATE TABLE {quoted(table)} AS SELECT * FROM given")
        return connection.execute(query).df()


@contextmanager
def postgresql():
    """A throw-away cluster, which listens on a Unix socket in its own folder and nowhere else."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    if not any(found) or os.name != "posix":
        pytest.skip("PostgreSQL is not installed")
    tools, user = Path(next(filter(None, found))).resolve().parent, None
    with tempfile.TemporaryDirectory() as folder:
        if os.geteuid() == 0:  # the server refuses to run as root
            shutil.chown(folder, user := "nobody")
        clean = {name: x for name, x in os.environ.items() if not name.startswith("PG")}

        def run(tool, *arguments, script=""):
            how = {"user": user, "cwd": folder, "env": clean, "capture_output": True}
            done = subprocess.run([tools / tool, *arguments], input=script.encode(), **how)
            assert not done.returncode, done.stderr.decode()[:2000]
            return done.stdout

        def ask(rows, table, query):
            def sql_type(x):
                return "real" if x.dtype == np.float32 else TYPES.get(x.dtype.kind, "text")

            def field(x):
                return quoted(x) if isinstance(x, str) else str(x)

            def column_fields(column):
                keeps_nan = column.dtype.kind == "f"
                return [field(x) if keeps_nan or pd.notna(x) else "" for x in column]

            kinds = ", ".join(f"{quoted(name)} {sql_type(rows[name])}" for name in rows)
            fields = [column_fields(rows[name]) for name in rows]
            data = "\n".join(map(",".join, zip(*fields, strict=True)))
            script = (
                f"CREATE TEMP TABLE {quoted(table)} ({kinds});\n"
                f"COPY {quoted(table)} FROM STDIN CSV;\n{data}\n\\.\n{query};"
            )
            flags = "-X", "-q", "--csv", "-v", "ON_ERROR_STOP=1", "-h", folder, "-U", "tariff"
            return pd.read_csv(io.BytesIO(run("psql", *flags, "postgres", script=script)))

        run(
            "initdb", "-D", "data", "-U", "tariff", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"
        )
        options = f"-c listen_addresses='' -k {folder} -c fsync=off"
        run("pg_ctl", "-D", "data", "-o", options, "-l", "log", "-w", "start")
        try:
            yield ask
        finally:
            run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")


def rates_by(ask, dialect, tariff, rows, table="policies"):
    rows = rows.assign(row=np.arange(len(rows)))
    found = ask(rows, table, tariff.to_sql(table, dialect)).sort_values("row")
    assert list(found) == [*rows, "rate"] and found.row.tolist() == rows.row.tolist()
    return found.rate.to_numpy(dtype=float, na_value=np.nan)


def saved_again(paths, folder, kind="xlsx"):
    """The files as LibreOffice saves them, with every formula calculated."""
    if not (program := shutil.which("soffice")):
        pytest.skip("LibreOffice is not installed")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = [program, profile, "--headless", "--convert-to", kind, "--outdir", folder / "saved"]
    subprocess.run([*command, *paths], check=True, capture_output=True, timeout=300)
    return [folder / "saved" / f"{path.stem}.{kind}" for path in paths]


def type_in(book, risk):
    """Put a risk in the calculator of an open workbook."""
    for name, cell, _ in book["Calculator"].iter_rows(min_row=5):
        if name.value == "Exposure":
            break
        value = risk[name.value]
        if pd.isna(value):
            cell.value = None
        elif isinstance(value, str):
            cell.value = value
            cell.data_type = "s"
        else:
            cell.number_format = "General"
            cell.value = np.array(value).item()


def fill_in(source, risk, target):
    """A copy of a workbook with this risk in its calculator."""
    book = openpyxl.load_workbook(source)
    type_in(book, risk)
    book.save(target)
    return target


def calculator(path):
    """Each line of a calculator that has been calculated; a term's comes after its column's."""
    with closing(openpyxl.load_workbook(path, data_only=True, read_only=True)) as book:
        return {row[0]: row[1] for row in book["Calculator"].values if len(row) > 1}
