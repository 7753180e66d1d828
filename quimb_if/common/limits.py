"""The largest inputs that are taken. docs/limits.md lists them."""

POINTS = 250_000  # frequencies or imaginary times in one call, and rows of a table
STEPS = 1_000_000  # of a run in real time, before the error control halves them
STEPS_IN_A_PERIOD = 100_000
LEVELS = 256  # of all modes of an impurity together
RADIANS_OF_A_CIRCLE = 5000  # beta times the largest energy; the cost grows as its square
STEPS_OF_A_CIRCLE = 100_000
FLAVOURS_OF_A_CHAIN = 1000
TERMS = 1_000_000  # of a product of a chain's operators
RUNS_OF_A_CORRELATOR = 256  # on a long chain, where each product of terms takes one
LINK = 1024  # the bond within the state of a long chain, unless the user gives another
MESH = 20_000_000  # numbers in a lattice's H(k)


def at_most(name: str, size: float, limit: int, unit: str, cure: str) -> None:
    """Refuse what passes a limit, before any work is done on it."""
    if size > limit:
        raise ValueError(f"{name} has {size:,.0f} {unit}, beyond the limit of {limit:,}: {cure}")
