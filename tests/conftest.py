from unittest import TestCase


def pytest_collection_modifyitems(items):
    """Trial's classes run first: the first plain test starts the reactor, and leaves it running."""
    items.sort(key=lambda item: not issubclass(getattr(item, "cls", None) or object, TestCase))
