"""The largest triangles and tables that are built. A century of months fits within them."""

#: Origins, and lags.
MAX_LEVELS = 2_000
#: Periods from the first origin to the last, and likewise of lags.
MAX_PERIODS = 5_000
MAX_PARAMETERS = 5_000
#: The characters in a label.
MAX_LABEL = 100
MAX_DRAWS = 10_000_000
#: The numbers in a table that is returned: a gigabyte.
MAX_VALUES = 125_000_000


def check_levels(count: int, name: str) -> None:
    """Refuse more origins or lags than a triangle may have."""
    if count > MAX_LEVELS:
        raise ValueError(
            f"The triangle has {count:,} {name}s, and the limit is {MAX_LEVELS:,}. Add the amounts "
            "up by month, quarter or year, and check that these are labels and not amounts."
        )


def check_values(rows: int, columns: int, what: str, cure: str) -> None:
    """Refuse a table of more numbers than may be returned."""
    if rows * columns > MAX_VALUES:
        raise ValueError(
            f"{what} would hold {rows:,} x {columns:,} numbers, and the limit is {MAX_VALUES:,}. "
            f"{cure}"
        )
