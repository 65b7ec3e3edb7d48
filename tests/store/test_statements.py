"""Every statement in the source is valid on both stores, and finds its rows through an index."""

import ast
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import pfs.meta
from pfs.meta.store import open_database, schema
from pfs.meta.store.sqlite import SqliteDatabase
from tests.simulation.cluster import SimCluster
from tests.store.rig import Tree

_STATEMENT = re.compile(r"(SELECT .* FROM|UPDATE \w+ SET|DELETE FROM|INSERT INTO) ?.")
# As small as the cluster has machines, or read whole once an epoch.
_SMALL = {"facts", "leader", "epoch", "servers", "sessions", "shut_out", "unsettled"}
_WHOLE_OR_FROM_THE_FRONT = {
    "SELECT count(*) FROM conflicts",
    "SELECT changed, created_ns FROM tombstones ORDER BY changed LIMIT ?",
}


def written_statements():
    for path in sorted(Path(pfs.meta.__file__).parent.rglob("*.py")):
        if path.stem in ("postgres", "sqlite", "loading"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        parts = [it for node in nodes if isinstance(node, ast.JoinedStr) for it in node.values]
        for node in nodes:
            text = node.value if isinstance(node, ast.Constant) and node not in parts else None
            if isinstance(text, str) and _STATEMENT.match(text):
                yield text


@pytest.fixture(scope="module")
def statements():
    """With those that are put together as the server runs."""
    found, query = dict.fromkeys(written_statements()), SqliteDatabase.query

    def record(database, statement, parameters=()):
        if _STATEMENT.match(statement) and "sqlite_master" not in statement:
            found[statement] = None
        return query(database, statement, parameters)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SqliteDatabase, "query", record)
        with SimCluster() as cluster:
            tree = Tree(cluster)
            tree.store("/f", b"f")
            tree.events(0)
            cluster.status()
    assert any("links = 0" in it for it in found) and any("OFFSET" in it for it in found)
    return list(found)


def slow_steps(database, statement):
    plan = database.query(f"EXPLAIN QUERY PLAN {statement}", [1] * statement.count("?"))
    steps = [row[-1] for row in plan]
    for condition, index in {"links = 0": "orphans", "needy = 1": "needy_files"}.items():
        if condition in statement and not any(index in step for step in steps):
            yield f"does not use {index}"
    for step in steps:
        scans = step.startswith("SCAN") and step.split()[1] not in (*_SMALL, "CONSTANT")
        if scans or (step.startswith("USE TEMP") and "WHERE file = ?" not in statement):
            yield step


def test_sqlite_scans_and_sorts_no_large_table(statements):
    with closing(SqliteDatabase(sqlite3.connect(":memory:"))) as database:
        schema.prepare(database, "cluster")
        assert list(slow_steps(database, "SELECT file FROM entries WHERE kind = ?"))
        slow = {it: steps for it in statements if (steps := list(slow_steps(database, it)))}
    assert {it: slow[it] for it in slow.keys() - _WHOLE_OR_FROM_THE_FRONT} == {}


def test_postgresql_takes_them_all(statements, postgres, tmp_path):
    with closing(open_database(tmp_path, postgres.new_store(), 10)) as database:
        schema.prepare(database, "cluster")
        for number, statement in enumerate(statements):
            database.query(f"PREPARE checked_{number} AS {statement}")
