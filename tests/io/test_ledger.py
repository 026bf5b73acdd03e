import io

import openpyxl
import pytest

from skglz._io.ledger import Ledger, warn_of_hidden, warn_of_unused
from skglz._io.read_cells import read_sheets


def test_unused_cells_are_named_in_blocks():
    (sheet,) = read_sheets(b"a,1,,x,2\nb,2,,y,3\n\nnote\n")
    ledger = Ledger(sheet)
    ledger.use(slice(0, 2), [0, 1])
    assert ledger.describe_unused() == "D1:E2 ('x', '2', 'y' and 1 more), A4 ('note')"
    ledger.use_if(lambda cell: cell == "note")
    ledger.use_places([(0, 3), (0, 4), (1, 3)])
    with pytest.warns(UserWarning, match=r"not used: E2 \('3'\)\. Delete them\."):
        warn_of_unused([ledger], "Delete them.")
    ledger.use(1)
    assert ledger.unused() == []


def test_many_blocks_are_named_by_their_range():
    (sheet,) = read_sheets(b"x,1\n\n" * 50)
    assert Ledger(sheet).describe_unused().endswith("88 more in A13:B99")


def test_a_workbook_tells_its_hidden_sheets_and_number_formats():
    book = openpyxl.Workbook()
    book.active.append([1, 0.1])
    book.active["B1"].number_format = "+0%"
    book.create_sheet("Old").append(["last year"])
    book.create_sheet("Empty")
    book["Old"].sheet_state = book["Empty"].sheet_state = "hidden"
    file = io.BytesIO()
    book.save(file)
    (sheet,) = read_sheets(file.getvalue(), with_formats=True)
    assert sheet.number_formats == {(0, 1): "+0%"}
    with pytest.warns(UserWarning, match=r"not read: 'Old'\. Show them\."):
        warn_of_hidden(sheet.hidden_sheets, "Show them.")
