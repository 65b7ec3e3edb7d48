"""The metadata store: real SQLite in memory, where it outlives the processes that use it."""

import sqlite3

from pfs.meta.store.database import StoreFailed
from pfs.meta.store.sqlite import SqliteDatabase


class SimStore:
    def __init__(self, shared):
        self.shared = shared
        self.full = False
        self.cut_off = set()
        """The names of machines that cannot reach it."""
        self.connection = sqlite3.connect(":memory:")

    def open(self, process, fuse):
        process.on_death.append(self.connection.rollback)
        return _Database(self, process.machine.name, fuse)

    def close(self):
        self.connection.close()


class _Database(SqliteDatabase):
    def __init__(self, store, machine, fuse):
        super().__init__(store.connection)
        self.shared = store.shared
        self._store = store
        self._machine = machine
        self._fuse = fuse

    def query(self, statement, parameters=()):
        self._reach()
        rows = super().query(statement, parameters)
        if statement == "COMMIT":
            self._reach()
        return rows

    def _reach(self):
        self._fuse.burn()
        if self._machine in self._store.cut_off:
            self._connection.rollback()
            raise StoreFailed("the database does not answer")

    def has_room(self):
        return not self._store.full

    def close(self):
        self.rollback()
