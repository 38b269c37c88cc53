"""Sizes beyond which input is refused before anything is allocated. docs/promises.md lists them."""

from posqp.core.errors import InputError

MAX_DIMENSION = 5_000  # states, inputs or outputs
MAX_STEPS = 1_000_000  # steps or intervals
MAX_ENTRIES = 200_000_000  # of any one array, such as the reachability matrix
MAX_LIMIT_ENTRIES = 40_000_000  # of the rows that x_max and x_min add, and of those of the budget
MAX_SPARSE_CELLS = 4_000_000  # from A1 to the last cell of a sheet that is mostly empty
MAX_EXACT_STATES = 40  # of a continuous system. The fractions of a larger reachable subspace grow too long
MAX_EXPONENT = 300  # a nonzero number lies between 1e-300 and 1e300
MAX_DIGITS = 4_000  # of one number or expression written as text
MAX_NESTING = 50  # of the brackets in an expression
MAX_POWER = 200  # in an expression, where a power of a power counts as their product
MAX_PARAMETERS = 100


def require_at_most(key: str, found: int, limit: int, what: str) -> None:
    if found > limit:
        raise InputError(f"{key}: found {found:,} {what}, expected at most {limit:,}")
