"""The largest triangles and tables that are built. A century of months fits within them.

Anything larger is refused with a message, before it can exhaust the memory.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

#: The most origins that a triangle may have, and likewise the most lags. In a file, a wide table is
#: sought only within twice this many rows, and in sheets of at most twice this many columns.
MAX_LEVELS = 2_000
#: The most periods from the first origin to the last, or from the first lag to the last. It also
#: limits the ties of one axis, a back-test's horizon, and a split's n_splits and n_diagonals.
MAX_PERIODS = 5_000
#: The most parameters of a model, whose covariance is a dense matrix.
MAX_PARAMETERS = 5_000
#: The most characters, or digits, in the label of an origin or a lag. A longer one is not read as a
#: time, and is cut short in messages.
MAX_LABEL = 100
#: The most draws in one simulation.
MAX_DRAWS = 10_000_000
#: The most numbers in one table or matrix, which then takes a gigabyte.
MAX_VALUES = 125_000_000


def check_levels(count: int, name: str) -> None:
    """Refuse more origins, lags or columns than a triangle may have. ``name`` says which."""
    if count > MAX_LEVELS:
        raise ValueError(
            f"The triangle has {count:,} {name}s, and the limit is {MAX_LEVELS:,}. Add the amounts "
            "up by month, quarter or year, and check that these are labels and not amounts."
        )


def check_values(rows: int, columns: int, what: str, cure: str) -> None:
    """Refuse a table of too many numbers. The message calls it ``what``, and ends with ``cure``."""
    if rows * columns > MAX_VALUES:
        raise ValueError(
            f"{what} would hold {rows:,} x {columns:,} numbers, and the limit is {MAX_VALUES:,}. "
            f"{cure}"
        )
