from unittest import TestCase

import pytest


def pytest_collection_modifyitems(items):
    """Trial's classes run first: the first plain test starts the reactor, and leaves it running."""
    items.sort(key=lambda item: not issubclass(getattr(item, "cls", None) or object, TestCase))


@pytest.fixture(scope="session")
def postgres():
    """One server for the whole run. Work in a `new_store()`, and break nothing."""
    from tests.postgres import Postgres

    with Postgres() as server:
        yield server
