"""The tables, and the version of their format."""

import os

from pfs.core.errors import Refused
from pfs.meta.store.database import Database

FORMAT = 1

_STATEMENTS = (
    # body: the fields of `Inode` as a msgpack array. needy: its recipe is not whole.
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
    "CREATE TABLE shut_out (name TEXT PRIMARY KEY)",
)


def prepare(database: Database, cluster: str) -> str:
    """Make the tables if there are none. Returns the id of the cluster that they belong to."""
    database.begin()
    database.execute(
        "CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)"
    )
    facts = dict(database.query("SELECT name, value FROM facts"))
    if not facts:
        facts = {"format": str(FORMAT), "cluster": cluster or os.urandom(8).hex()}
        for statement in _STATEMENTS:
            database.execute(statement.format_map(database.column_types))
        for fact in facts.items():
            database.execute("INSERT INTO facts VALUES (?, ?)", fact)
    database.commit()
    if int(facts["format"]) > FORMAT:
        raise Refused(
            f"the metadata has format {facts['format']}, and this release of PFS reads "
            f"format {FORMAT}; install a newer release"
        )
    if cluster and facts["cluster"] != cluster:
        raise Refused(
            f"the metadata belongs to cluster {facts['cluster']}, and the configuration to "
            f"{cluster}; check `directory` and `store`"
        )
    return str(facts["cluster"])
