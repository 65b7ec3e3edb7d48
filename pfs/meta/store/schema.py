"""The tables, and the version of their format."""

import os

from pfs.core.errors import Refused
from pfs.core.names import printable
from pfs.meta.store.database import Database

FORMAT = 1

_STATEMENTS = (
    # The format, the cluster's id, and counters.
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    # One row each. They are apart so that no transaction can hold up the leader's renewals.
    "CREATE TABLE leader (stamp BIGINT NOT NULL, lease_ms BIGINT NOT NULL)",
    "CREATE TABLE epoch (number BIGINT NOT NULL"
    " CONSTRAINT another_server_has_taken_over CHECK (number >= 0))",
    # body: the fields of `Inode` as a msgpack array. needy: it lacks copies or has a fault.
    "CREATE TABLE inodes (id {key}, links BIGINT NOT NULL, needy BIGINT NOT NULL,"
    " body {bytes} NOT NULL)",
    "CREATE INDEX orphans ON inodes (id) WHERE links = 0",
    "CREATE INDEX needy_files ON inodes (id) WHERE needy = 1",
    # changed: the name's place in the change feed.
    "CREATE TABLE entries (directory BIGINT NOT NULL, name {bytes} NOT NULL, file BIGINT NOT NULL,"
    " kind BIGINT NOT NULL, changed BIGINT NOT NULL, PRIMARY KEY (directory, name)) {clustered}",
    "CREATE INDEX entries_by_file ON entries (file)",
    "CREATE INDEX entries_by_change ON entries (changed)",
    "CREATE TABLE tombstones (changed {key}, directory BIGINT NOT NULL, file BIGINT NOT NULL,"
    " path {bytes} NOT NULL, created_ns BIGINT NOT NULL)",
    "CREATE TABLE xattrs (file BIGINT NOT NULL, name {bytes} NOT NULL, value {bytes} NOT NULL,"
    " PRIMARY KEY (file, name))",
    "CREATE TABLE conflicts (file {key}, original {bytes} NOT NULL, client {bytes} NOT NULL,"
    " partial BIGINT NOT NULL, created_ns BIGINT NOT NULL, once {bytes} NOT NULL)",
    "CREATE INDEX conflicts_by_key ON conflicts (once)",
    "CREATE TABLE sessions (id {key}, name {bytes} NOT NULL, secret {bytes} NOT NULL,"
    " ended BIGINT NOT NULL)",
    # The answers to changes that a session may yet send again.
    "CREATE TABLE answers (session BIGINT NOT NULL, serial BIGINT NOT NULL, file BIGINT NOT NULL,"
    " PRIMARY KEY (session, serial)) {clustered}",
    # The files that each session has open for writing.
    "CREATE TABLE writers (session BIGINT NOT NULL, file BIGINT NOT NULL,"
    " PRIMARY KEY (session, file)) {clustered}",
    # session: the writer that died, or 0.
    "CREATE TABLE unsettled (file {key}, session BIGINT NOT NULL)",
    "CREATE TABLE servers (id {key}, name TEXT NOT NULL, disk TEXT NOT NULL,"
    " address TEXT NOT NULL, state TEXT NOT NULL)",
    # What each data server has yet to do. number: a trim's generation, or a deletion's epoch.
    "CREATE TABLE chores (server BIGINT NOT NULL, deletes BIGINT NOT NULL, id BIGINT NOT NULL,"
    " file BIGINT NOT NULL, slot BIGINT NOT NULL, number BIGINT NOT NULL, length BIGINT NOT NULL,"
    " PRIMARY KEY (server, deletes, id)) {clustered}",
    # Bytes of a copy that were reported as damaged. confirmed: no other copy could mend them.
    "CREATE TABLE damage (file BIGINT NOT NULL, slot BIGINT NOT NULL, server BIGINT NOT NULL,"
    " start BIGINT NOT NULL, stop BIGINT NOT NULL, confirmed BIGINT NOT NULL,"
    " PRIMARY KEY (file, slot, server, start)) {clustered}",
    "CREATE TABLE shut_out (name TEXT PRIMARY KEY)",
)
TABLES = tuple(it.split()[2] for it in _STATEMENTS if it.startswith("CREATE TABLE"))


def prepare(database: Database, cluster: str) -> str:
    """Make the tables if there are none. Returns the id of the cluster that they belong to."""
    if not database.table_names():
        database.begin(alone=True)
        if not database.table_names():
            create(database, cluster or os.urandom(8).hex())
        database.commit()
    return check(database, cluster)


def create(database: Database, cluster: str) -> None:
    for statement in _STATEMENTS:
        database.execute(statement.format_map(database.column_types))
    for fact in (("format", str(FORMAT)), ("cluster", cluster)):
        database.execute("INSERT INTO facts VALUES (?, ?)", fact)
    database.execute("INSERT INTO leader VALUES (0, 0)")
    database.execute("INSERT INTO epoch VALUES (0)")


def check(database: Database, cluster: str) -> str:
    """Refuse what this server must not touch. Returns the id of its cluster."""
    names = database.table_names()
    facts = dict(database.query("SELECT name, value FROM facts")) if "epoch" in names else {}
    if not str(facts.get("format")).isdecimal() or "cluster" not in facts:
        raise Refused(
            f"{database.label} holds tables that are not PFS's; check `directory` and `store`"
        )
    check_format(int(facts["format"]), database.label)
    if cluster and facts["cluster"] != cluster:
        raise Refused(
            f"{database.label} belongs to cluster {printable(facts['cluster'])}, and the "
            f"configuration to {cluster}; check `directory` and `store`"
        )
    return str(facts["cluster"])


def check_format(found: int, label: str) -> None:
    if found > FORMAT:
        raise Refused(
            f"{label} has metadata format {found}, and this release of PFS reads "
            f"format {FORMAT}; install a newer release"
        )
