"""Checks what clients saw against what PFS promises. It knows nothing of the simulator."""

from tests.checker.contents import check_contents
from tests.checker.history import History, Violation
from tests.checker.locks import check_locks
from tests.checker.names import check_names
from tests.checker.versions import check_versions

__all__ = ["History", "Violation", "check"]


def check(history):
    """Raises `Violation` unless one machine could have given this history."""
    check_contents(history)
    check_names(history)
    check_locks(history)
    check_versions(history)
