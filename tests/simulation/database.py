"""The metadata store: real SQLite in memory, where it outlives the processes that use it."""

import sqlite3

from pfs.meta.store.sqlite import SqliteDatabase


class SimStore:
    def __init__(self, shared):
        self.shared = shared
        self.full = False
        self.connection = sqlite3.connect(":memory:")

    def open(self, process, fuse):
        process.on_death.append(self.connection.rollback)
        return _Database(self, fuse)

    def close(self):
        self.connection.close()


class _Database(SqliteDatabase):
    def __init__(self, store, fuse):
        super().__init__(store.connection)
        self.shared = store.shared
        self._store = store
        self._fuse = fuse

    def query(self, statement, parameters=()):
        self._fuse.burn()
        rows = super().query(statement, parameters)
        if statement == "COMMIT":
            self._fuse.burn()
        return rows

    def has_room(self):
        return not self._store.full

    def close(self):
        self.rollback()
