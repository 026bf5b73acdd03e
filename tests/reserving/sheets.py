"""A small triangle as the rows of a sheet, and ways to write and change such rows."""

from skglz.reserving import read_triangle
from tests.io.workbooks import workbook

C = [[1000, 1600, 1800, 1900], [1100, 1800, 2100], [1200, 1700], [1300]]
YEARS, LAGS, PREMIUMS = [2019, 2020, 2021, 2022], [12, 24, 36, 48], [2400, 2500, 2600, 2700]
PAID = [1000, 600, 200, 100, 1100, 700, 300, 1200, 500, 1300]


def rows(origins=YEARS, lags=LAGS, corner="AY", future=None, amounts=C):
    body = zip(origins, amounts, strict=True)
    return [[corner, *lags], *([x, *row, *[future] * (4 - len(row))] for x, row in body)]


def text(table, separator=","):
    lines = (separator.join("" if x is None else str(x) for x in row) for row in table)
    return "\n".join(lines).encode()


def flipped(table):
    width = max(map(len, table))
    return list(map(list, zip(*([*x, *[None] * (width - len(x))] for x in table), strict=True)))


def changed(table, **cells):
    table = [list(row) for row in table]
    for name, value in cells.items():
        table[int(name[1:]) - 1][ord(name[0]) - ord("A")] = value
    return table


def paid(data, **options):
    return read_triangle(data, cumulative=True, **options)[1].tolist()


def in_workbook(table):
    return workbook(Paid=table)
