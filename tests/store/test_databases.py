"""What each store does beneath the namespace, and what it refuses."""

import os
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from pfs.core.errors import Busy, Refused
from pfs.meta.store import open_database, schema
from pfs.meta.store.database import StoreAway, StoreFailed, Undone
from pfs.meta.store.tables import Tables
from tests.e2e.cluster import eventually
from tests.postgres import PASSWORD, Postgres


def change(database, *statements):
    database.begin()
    for statement in statements:
        database.execute(statement)
    database.commit()


def test_a_commit_from_an_earlier_epoch_fails(open_store):
    with closing(open_store()) as database:
        schema.prepare(database, "c")
        change(database, "UPDATE epoch SET number = 2")
        tables = Tables(database, 1)
        with pytest.raises(StoreFailed, match="another_server_has_taken_over"):
            tables.execute("INSERT INTO shut_out VALUES ('late')")
            tables.commit()
    with closing(open_store()) as database:
        assert database.query("SELECT * FROM shut_out") == []


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE facts SET value = '2' WHERE name = 'format'", "format 2.*newer release"),
        ("UPDATE facts SET value = 'other' WHERE name = 'cluster'", "belongs to cluster other"),
        ("DROP TABLE epoch", "not PFS's"),
    ],
)
def test_a_store_that_is_not_this_servers_is_refused(open_store, statement, message):
    with closing(open_store()) as database:
        schema.prepare(database, "c")
        change(database, statement)
        with pytest.raises(Refused, match=message):
            schema.prepare(database, "c")


def test_another_programs_database_is_left_alone(open_store):
    with closing(open_store()) as database:
        change(database, "CREATE TABLE orders (id BIGINT)")
        with pytest.raises(Refused, match="not PFS's"):
            schema.prepare(database, "c")
        assert database.table_names() == ["orders"]


def test_a_directory_has_one_server(tmp_path):
    with closing(open_database(tmp_path, None, 10)), pytest.raises(Busy, match="is running"):
        open_database(tmp_path, None, 10)


def test_a_file_that_is_no_database_is_refused_and_kept(tmp_path):
    (tmp_path / "metadata.db").write_bytes(b"junk" * 2000)
    with pytest.raises(StoreFailed, match=r"metadata\.db is damaged.*pfs restore"):
        open_database(tmp_path, None, 10)
    assert (tmp_path / "metadata.db").read_bytes() == b"junk" * 2000


def test_sqlites_log_returns_to_its_size(tmp_path):
    with closing(open_database(tmp_path, None, 10)) as database:
        schema.prepare(database, "c")
        change(database, "INSERT INTO xattrs VALUES (1, x'', zeroblob(12000000))")
        change(database, "INSERT INTO shut_out VALUES ('a')")
        assert (tmp_path / "metadata.db-wal").stat().st_size <= 4 << 20
    with closing(sqlite3.connect(tmp_path / "metadata.db")) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_without_psycopg_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(Refused, match=r"pip install 'psycopg"):
        open_database(tmp_path, "postgresql://", 10)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://pfs:wrong-{secret}@{address}/postgres",
        "postgresql://pfs:{secret}@{address}/absent",
        "postgresql://pfs:{secret}%zz@{address}/postgres",
        "postgresql://pfs:{secret}@{address}/postgres?no_such_option=1",
        "postgresql://pfs@{address}/postgres?password=wrong-{secret}",
    ],
)
def test_no_error_shows_the_password(postgres, tmp_path, url):
    with pytest.raises((Refused, StoreFailed)) as caught:
        open_database(tmp_path, url.format(secret=PASSWORD, address=postgres.address), 10)
    assert PASSWORD not in str(caught.value) and "\n" not in str(caught.value)
    assert caught.type is not StoreAway


@pytest.mark.parametrize("password", ["front@back", "front/back", "front?back"])
def test_a_password_that_libpq_would_split_is_refused_unsent(
    postgres, tmp_path, monkeypatch, password
):
    monkeypatch.setattr("psycopg.connect", lambda *_, **__: pytest.fail("it was sent"))
    with pytest.raises(Refused, match="%XX") as caught:
        open_database(tmp_path, f"postgresql://pfs:{password}@{postgres.address}/postgres", 10)
    assert "back" not in str(caught.value)


@pytest.fixture
def connect(postgres, tmp_path):
    url, opened = postgres.new_store(), []

    def connect(options=""):
        opened.append(open_database(tmp_path, url + options, 10))
        schema.prepare(opened[-1], "c")
        return opened[-1]

    yield connect
    for database in opened:
        database.close()


def test_servers_may_start_together_on_an_empty_database(connect):
    with ThreadPoolExecutor(4) as pool:
        databases = list(pool.map(connect, [""] * 4))
    assert databases[0].query("SELECT count(*) FROM leader") == [(1,)]


def test_commits_are_synchronous_whatever_the_url_says(connect):
    database = connect("%20-csynchronous_commit%3Doff")
    assert database.query("SELECT current_setting('synchronous_commit')") == [("on",)]


def test_writes_travel_with_their_commit(connect):
    tables = Tables(connect(), 0)
    before = tables.database.round_trips
    for number in range(500):
        tables.execute("INSERT INTO writers VALUES (?, ?)", 1, number)
    tables.commit()
    assert tables.database.round_trips == before + 1


def test_a_value_too_large_to_index_voids_only_its_transaction(connect):
    tables, name = Tables(connect(), 0), os.urandom(5000).hex()
    tables.execute("INSERT INTO shut_out VALUES (?)", name)
    tables.execute("INSERT INTO writers VALUES (?, ?)", 1, 1)
    with pytest.raises(Undone):
        tables.commit()
    tables.rollback()
    tables.execute("INSERT INTO writers VALUES (?, ?)", 2, 2)
    tables.commit()
    assert tables.query("SELECT * FROM writers") == [(2, 2)]


def test_a_leader_frozen_in_a_transaction_holds_up_neither_lease_nor_successor(connect):
    frozen, successor = Tables(connect(), 0), connect()
    frozen.execute("INSERT INTO shut_out VALUES ('late')")
    frozen.query("SELECT 1")
    change(successor, "UPDATE leader SET stamp = 1")
    successor.end_rivals()
    change(successor, "UPDATE epoch SET number = 1")
    with pytest.raises(StoreFailed):
        frozen.commit()
    assert successor.query("SELECT * FROM shut_out") == []


def test_a_database_that_does_not_answer_is_given_up(connect):
    database = connect()
    database.patience = 0.1
    with pytest.raises(StoreFailed, match="no answer"):
        database.query("SELECT pg_sleep(2)")


def test_a_commit_that_no_standby_has_is_not_confirmed_though_it_is_visible(tmp_path):
    with Postgres() as server, ThreadPoolExecutor(1) as pool:
        database = open_database(tmp_path, server.new_store(), 10)
        schema.prepare(database, "c")
        server.configure("synchronous_standby_names", "absent")
        server.kill()
        database.close()
        with pytest.raises(StoreAway):
            open_database(tmp_path, server.url("postgres"), 10)
        server.start()
        database = open_database(tmp_path, server.url("postgres"), 10)
        committing = pool.submit(change, database, "INSERT INTO store_1.shut_out VALUES ('x')")
        cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
        eventually(lambda: server.sql(cancel))
        with pytest.raises(StoreFailed, match="not confirmed"):
            committing.result(30)
        assert server.sql("SELECT * FROM store_1.shut_out") == [("x",)]

        server.configure("fsync", "off")
        with pytest.raises(Refused, match="fsync"):
            open_database(tmp_path, server.url("postgres"), 10)
