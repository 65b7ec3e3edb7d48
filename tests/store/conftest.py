from functools import partial

import pytest

from pfs.meta.store import open_database


@pytest.fixture(params=["sqlite", "postgres"])
def open_store(request, tmp_path):
    """Opens a connection to an empty store, of each kind in turn."""
    url = request.getfixturevalue("postgres").new_store() if request.param == "postgres" else None
    return partial(open_database, tmp_path / "meta", url, 10.0)
