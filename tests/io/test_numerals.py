"""Text as a number."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skglz._io.numerals import decimal_mark, read_number


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("1,234,567.5", ".", 1234567.5),
        ("1.234.567,5", ",", 1234567.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1\u2019234.5", ".", 1234.5),
        ("12,34,567", ".", 1234567),
        ("$ (1,050)", ".", -1050),
        ("\u2212€5", ".", -5),
        ("123-", ".", -123),
        ("1,5E-03", ",", 0.0015),
        (".5", ".", 0.5),
        ("\uff11\uff0e\uff10\uff15", ".", 1.05),
        *[(x, ".", None) for x in ("1,05", "0,123", "1 2", "1,234 567", "(-5)", "--5", "5%", "-")],
        *[(x, ".", None) for x in ("", ".", "e5", "nan", "inf", "1e999", "1_000", "1$2", "1$200")],
    ],
)
def test_numbers(text, decimal, number):
    assert read_number(text, decimal) == number


@given(st.lists(st.integers(-(10**13), 10**13), min_size=1), st.sampled_from([",.", ".,", " ,"]))
@settings(max_examples=50, derandomize=True, deadline=None)
def test_amounts_with_cents_show_their_mark(cents, marks):
    texts = [f"{x / 100:,.2f}".translate(str.maketrans(",.", marks)) for x in cents]
    mark = decimal_mark(dict(enumerate(texts)))
    assert [read_number(text, mark) for text in texts] == [x / 100 for x in cents]


def test_a_mark_that_nothing_shows_is_not_guessed():
    for text in ("1.050", "1,050"):
        with pytest.raises(ValueError, match=f"B7 holds '{text}'.*decimal="):
            decimal_mark({"B6": "950", "B7": text})
    assert decimal_mark({"A1": "1.050", "A2": "1.200.000"}) == ","
    assert decimal_mark({"A1": "1.050", "A2": "0.950"}) == "."
    assert decimal_mark({"A1": "1,050"}, comma_separated=True) == "."
    with pytest.raises(ValueError, match="A1 holds"):
        decimal_mark({"A1": "1,050", "A2": "1200"}, comma_separated=True)
    with pytest.raises(ValueError, match="A1 holds '1.5'.*A2 holds '2,5'"):
        decimal_mark({"A1": "1.5", "A2": "2,5"})


def test_a_number_with_an_exponent_shows_its_decimal_mark():
    assert (read_number("1.000E+03", "."), read_number("1.000E+03", ",")) == (1000, None)
