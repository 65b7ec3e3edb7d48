"""The metadata in PostgreSQL, which several servers may share.

Statements are prepared, and writes wait here until the next read or the commit, which takes them
along in one round trip. That, and a limit on every wait, needs libpq's pipeline calls themselves.
"""

import math
import re
import select
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count

import psycopg
from psycopg.adapt import Transformer
from psycopg.conninfo import conninfo_to_dict
from psycopg.errors import Diagnostic
from psycopg.pq import DiagnosticField, ExecStatus, TransactionStatus
from psycopg.pq.abc import PGresult

from pfs.core.errors import NoSpace, Refused, TooLarge
from pfs.meta.store.database import Row, StoreAway, StoreFailed, Undone

_PATIENCE_SECONDS = 60.0
_STATEMENTS_A_TRIP = 1000
_PREPARED = 500
_SNAPSHOT_ROWS = 200
_SCHEMA_LOCK = int.from_bytes(b"txpfs")
_SECRET_KEYS = ("password", "sslpassword")
# libpq gives no code for a failed connection. In another language, these pass for an outage.
_MISCONFIGURED = re.compile("password|does not exist|pg_hba|certificate|invalid")


class PostgresDatabase:
    shared = True

    def __init__(self, url: str, lease: float) -> None:
        self.column_types = {"key": "BIGINT PRIMARY KEY", "bytes": "BYTEA", "clustered": ""}
        self.patience = _PATIENCE_SECONDS
        self.round_trips = 0
        self._url, self._lease = url, lease
        self._queued: list[tuple[str, Sequence[object]]] = []
        self._prepared: dict[str, bytes] = {}
        self._names = count()
        self._warning = ""
        self._connection = _connect(url, lease)
        self.label = f"the PostgreSQL database {self._connection.info.dbname}"
        self._connection.add_notice_handler(self._noticed)
        self._libpq = self._connection.pgconn
        self._libpq.enter_pipeline_mode()
        try:
            self._set_up()
        except BaseException:
            self.close()
            raise

    def _set_up(self) -> None:
        ((durable, standby, synchronous),) = self.query(
            "SELECT current_setting('fsync')::bool, pg_is_in_recovery(),"
            " current_setting('synchronous_commit')"
        )
        if not durable:
            raise Refused(f"{self.label} has fsync off, and could lose changes; turn it on")
        if standby:
            raise StoreFailed(f"{self.label} is a standby; name its primary in `store`")
        for setting in {
            "synchronous_commit": "remote_apply" if synchronous == "remote_apply" else "on",
            "default_transaction_isolation": "read committed",
            "client_min_messages": "warning",
            "lock_timeout": _milliseconds(max(1.0, self._lease / 2)),
            "statement_timeout": _milliseconds(_PATIENCE_SECONDS),
            "idle_in_transaction_session_timeout": _milliseconds(_PATIENCE_SECONDS),
            # Every statement has its index, and a plan made for a small table must keep to it.
            "enable_seqscan": "off",
            "jit": "off",
        }.items():
            self.execute("SELECT set_config(?, ?, false)", setting)
        self._exchange()

    def query(self, statement: str, parameters: Sequence[object] = ()) -> list[Row]:
        self._queued.append((statement, parameters))
        result = self._exchange()
        loader = Transformer(self._connection)
        loader.set_pgresult(result)
        return loader.load_rows(0, result.ntuples, tuple)

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> None:
        if len(self._queued) >= _STATEMENTS_A_TRIP:
            self._exchange()
        self._queued.append((statement, parameters))

    def begin(self, alone: bool = False) -> None:
        self.execute("BEGIN")
        if alone:
            self.execute("SET LOCAL lock_timeout = 0")
            self.execute("SELECT pg_advisory_xact_lock(?)", (_SCHEMA_LOCK,))

    def commit(self) -> None:
        self._warning = ""
        self.execute("COMMIT")
        status = self._exchange().command_status
        # If the wait for a synchronous standby is cancelled, a warning is the only sign of it.
        if self._warning or status != b"COMMIT":
            raise self._lost(f"a commit was not confirmed: {self._warning or 'rolled back'}")

    def rollback(self) -> None:
        self._queued.clear()
        if self._libpq.transaction_status in (TransactionStatus.INTRANS, TransactionStatus.INERROR):
            self.query("ROLLBACK")

    def table_names(self) -> list[str]:
        statement = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1"
        return [name for (name,) in self.query(statement)]

    def end_rivals(self) -> None:
        # A frozen server in mid-pipeline is not idle, so no timeout of PostgreSQL's would end it.
        self.query(
            "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)"
            " WHERE relation = 'epoch'::regclass AND mode = 'RowExclusiveLock'"
            " AND datname = current_database() AND usename = session_user"
            " AND pid <> pg_backend_pid()"
        )

    def snapshot(self) -> "_Snapshot":
        return _Snapshot(PostgresDatabase(self._url, self._lease))

    def has_room(self) -> bool:
        """That is for the database's own administrator to see to."""
        return True

    def close(self) -> None:
        self._connection.close()

    def _noticed(self, notice: Diagnostic) -> None:
        self._warning = notice.message_primary or "a warning"

    def _exchange(self) -> PGresult:
        """Send all that is queued, and return the last result."""
        queued, self._queued = self._queued, []
        self.round_trips += 1
        try:
            preparing = self._send(queued)
            results = self._receive()
        except psycopg.Error as error:
            raise self._lost(str(error)) from None
        failed = next((it for it in results if it.status == ExecStatus.FATAL_ERROR), None)
        if failed is not None:
            for statement, place in preparing.items():
                if results[place].status != ExecStatus.COMMAND_OK:
                    del self._prepared[statement]
            raise self._explain(failed)
        return results[-1]

    def _send(self, queued: list[tuple[str, Sequence[object]]]) -> dict[str, int]:
        """Returns the statements that it prepared, with the places of their results."""
        libpq, preparing = self._libpq, dict[str, int]()
        for place, (statement, parameters) in enumerate(queued):
            values = [it if isinstance(it, bytes) else str(it).encode() for it in parameters]
            binary = [int(isinstance(it, bytes)) for it in parameters]
            name = self._prepared.get(statement)
            if name is None and parameters and len(self._prepared) < _PREPARED:
                name = self._prepared[statement] = b"s%d" % next(self._names)
                preparing[statement] = place + len(preparing)
                libpq.send_prepare(name, _numbered(statement))
            if name is None:
                libpq.send_query_params(_numbered(statement), values, None, binary, 1)
            else:
                libpq.send_query_prepared(name, values, binary, 1)
        libpq.pipeline_sync()
        return preparing

    def _receive(self) -> list[PGresult]:
        libpq, deadline = self._libpq, time.monotonic() + self.patience
        results: list[PGresult] = []
        poller = select.poll()
        while True:
            unsent = libpq.flush()
            while not libpq.is_busy():
                result = libpq.get_result()
                if result is not None and result.status == ExecStatus.PIPELINE_SYNC:
                    return results
                if result is not None:
                    severity = result.error_field(DiagnosticField.SEVERITY_NONLOCALIZED)
                    if result.status == ExecStatus.FATAL_ERROR and severity != b"ERROR":
                        raise self._lost(result.get_error_message())
                    results.append(result)
            poller.register(libpq.socket, select.POLLIN | (select.POLLOUT if unsent else 0))
            if not poller.poll(max(0.0, deadline - time.monotonic()) * 1000):
                raise self._lost(f"no answer for {self.patience:g} s")
            libpq.consume_input()

    def _explain(self, result: PGresult) -> Exception:
        state = result.error_field(DiagnosticField.SQLSTATE)
        message = result.error_field(DiagnosticField.MESSAGE_PRIMARY) or b"an error"
        if state == b"53100":
            return Undone(NoSpace("the disk of the metadata's database is full"))
        if state == b"54000":
            return Undone(TooLarge("a value is too large for the metadata's database"))
        return self._lost(message.decode(errors="replace"))

    def _lost(self, why: str) -> StoreFailed:
        self.close()
        return StoreFailed(f"{self.label}: {_one_line(why)}")


class _Snapshot:
    def __init__(self, database: PostgresDatabase) -> None:
        self._database = database
        database.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        database.execute("SET LOCAL enable_seqscan = on")
        database.query("SELECT 1")

    def rows(self, table: str) -> Iterator[Row]:
        self._database.execute(f"DECLARE all_rows NO SCROLL CURSOR FOR SELECT * FROM {table}")
        while rows := self._database.query(f"FETCH {_SNAPSHOT_ROWS} FROM all_rows"):
            yield from rows
        self._database.execute("CLOSE all_rows")

    def close(self) -> None:
        self._database.close()


def _connect(url: str, lease: float) -> psycopg.Connection:
    try:
        given = conninfo_to_dict(url)
    except (psycopg.Error, ValueError):
        given = None
    # libpq's complaints quote the URL, and it takes the rest of a password with an @ for the host.
    if given is None or _has_stray_separator(url):
        raise Refused(
            "`store` is not a valid PostgreSQL URL; check its parameters, and write special "
            "characters in the user and password as %XX"
        )
    defaults: dict[str, str | int | None] = {
        "application_name": "pfs-meta",
        "target_session_attrs": "read-write",
        "connect_timeout": max(2, math.ceil(lease / 4)),
        "keepalives_idle": max(1, math.ceil(lease)),
        "tcp_user_timeout": _milliseconds(max(2.0, lease)),
    }
    options = psycopg.conninfo.make_conninfo("", **{**defaults, **given, "client_encoding": "UTF8"})
    try:
        return psycopg.connect(options, autocommit=True, prepare_threshold=None)
    except (psycopg.Error, UnicodeError) as error:
        why = str(error)
    problem = StoreFailed if _MISCONFIGURED.search(why) else StoreAway
    for key in _SECRET_KEYS:
        with suppress(KeyError):
            why = why.replace(str(given[key]) or "***", "***")
    raise problem(f"cannot connect to PostgreSQL: {_one_line(why)}")


def _has_stray_separator(url: str) -> bool:
    before_query = url.partition("://")[2].partition("?")[0]
    user, at, _ = before_query.rpartition("@")
    cut_short = not at and "@" in url and not re.search(r"[?&]\w+=[^&]*@", url)
    return "@" in user or "/" in user or cut_short


def _numbered(statement: str) -> bytes:
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", statement).encode()


def _milliseconds(seconds: float) -> str:
    return str(round(seconds * 1000))


def _one_line(text: str) -> str:
    return " ".join(text.split())
