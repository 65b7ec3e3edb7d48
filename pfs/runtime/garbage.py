"""Python's cycle collector, set for a process that PFS has to itself."""

import gc

# Requests make many short-lived objects and few cycles. At the default of 700, searching for
# those takes about a tenth of a busy server's time.
_ALLOCATIONS_BETWEEN_SEARCHES = 50_000


def collect_rarely() -> None:
    """Call this once the imports are done, since modules are never garbage."""
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_SEARCHES)
