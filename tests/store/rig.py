"""Simulated clusters on real stores, and restores into simulated ones."""

import io
import os
import stat

from pfs.client.volume import NewFile
from pfs.core.inode import ROOT
from pfs.meta.backup import format as backup_format
from pfs.meta.backup.loading import load
from pfs.meta.leadership import read_lease
from pfs.meta.store import schema
from pfs.meta.store.sqlite import SqliteDatabase
from pfs.wire.metadata.admin import ReadBackup
from pfs.wire.metadata.names import Ownership


class RealStore:
    """In place of a `SimStore`."""

    def __init__(self, open_store):
        self._open_store = open_store
        self._opened = []
        self.cut_off = set()

    def open(self, process, _fuse):
        database = self._open_store()
        process.on_death.append(database.close)
        self._opened.append(database)
        return database

    def query(self, statement):
        return self._opened[-1].query(statement)

    def close(self):
        for database in self._opened:
            database.close()


class Tree:
    """One client's calls, made one at a time. Those of its volume take paths for ids."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.client = cluster.client()
        self.volume = cluster.node(self.client).volume

    def __getattr__(self, name):
        return lambda *a, **k: self.cluster.run(getattr(self.client, name)(*a, **k))

    def id(self, path):
        file = ROOT
        for name in filter(None, os.fsencode(path).split(b"/")):
            file = self.cluster.run(self.volume.lookup(file, name)).file
        return file

    def place(self, path):
        directory, name = os.path.split(os.fsencode(path))
        return self.id(directory), name

    def inode(self, path):
        return self.cluster.run(self.volume.stat(self.id(path)))

    def link(self, path, new):
        self.cluster.run(self.volume.link(self.id(path), *self.place(new)))

    def move(self, path, new, **flags):
        self.cluster.run(self.volume.rename(*self.place(path), *self.place(new), **flags))

    def fifo(self, path):
        new = NewFile(stat.S_IFIFO | 0o600, Ownership(2**32 - 2, 7))
        self.cluster.run(self.volume.make(*self.place(path), new))

    def set_xattr(self, path, *arguments):
        self.cluster.run(self.volume.set_xattr(self.id(path), *arguments))

    def xattrs(self, path):
        return self.cluster.run(self.volume.xattrs(self.id(path)))

    def events(self, cursor):
        return self.cluster.run(self.volume.events(cursor, b"/", False))

    def edit(self, path, *steps):
        """Each step is a size to truncate to, or bytes and an offset."""
        file = self.open(path, "r+")
        for step in steps:
            self.cluster.run(file.truncate(step) if isinstance(step, int) else file.pwrite(*step))
        self.cluster.run(file.fsync())
        self.cluster.run(file.close())


def take_backup(cluster, between=lambda: None):
    content = b""
    while piece := cluster.ask(ReadBackup(len(content))):
        content += piece
        between()
    return content


def load_backup(database, content, now_ns):
    schema.prepare(database, "")
    reader = backup_format.Reader(io.BytesIO(content), "the backup")
    load(database, read_lease(database).stamp, reader, now_ns, lambda _: None)


def empty_store(cluster):
    cluster.crash("meta-1")
    database = SqliteDatabase(cluster.store.connection)
    for table in database.table_names():
        database.execute(f"DROP TABLE {table}")
    return database


def restore(cluster, content):
    """The metadata is lost, and the backup takes its place."""
    load_backup(empty_store(cluster), content, cluster.node("meta-1").process.wall_ns())
    cluster.run(cluster.restart("meta-1"))
