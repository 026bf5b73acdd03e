"""Small files as people type them, and what reading one gives."""

import warnings

import openpyxl

from skglz.pricing import Tariff


def csv_file(folder, text):
    """A file of these lines, which " / " separates."""
    path = folder / "typed.csv"
    path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
    return path


def workbook(folder, sheets, formats=(), change=None):
    """A workbook of these rows by sheet. ``formats`` gives those of some cells on the first."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell, number_format in dict(formats).items():
        book.worksheets[0][cell].number_format = number_format
    if change is not None:
        change(book)
    book.save(folder / "typed.xlsx")
    return folder / "typed.xlsx"


def read_with_warnings(path, **options):
    """The tariff in a file, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tariff = Tariff.read(path, **options)
    return tariff, " ".join(str(warning.message) for warning in caught)
