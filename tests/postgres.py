"""A real PostgreSQL in a temporary folder, on loopback. The fixture `postgres` shares one."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import pytest

from tests.e2e.cluster import Ports, eventually

PASSWORD = "s3cr3t-of-the-store"


def _binaries():
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    found = max(debian, key=lambda path: float(path.parts[-3]), default=shutil.which("initdb"))
    return found and Path(found).resolve().parent


class Postgres:
    """With `primary`, it is a standby of that one."""

    def __init__(self, primary=None):
        self._binaries = _binaries()
        if self._binaries is None or find_spec("psycopg") is None:
            pytest.skip("the PostgreSQL tests need the package postgresql and txpfs[postgres]")
        self._folder = Path(tempfile.mkdtemp(prefix="pfs-postgres-"))
        self._data = self._folder / "data"
        self._ports = Ports()
        self._primary = primary
        self._process = None
        self._numbers = count(1)
        self.address = f"127.0.0.1:{self._ports.first}"
        self._as_user = {"cwd": self._folder, "env": os.environ | {"PGPASSWORD": PASSWORD}}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            user = pwd.getpwnam("nobody")
            os.chown(self._folder, user.pw_uid, user.pw_gid)
            self._as_user |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}

    def __enter__(self):
        try:
            if self._primary is None:
                (self._folder / "password").write_text(PASSWORD)
                (self._folder / "password").chmod(0o644)
                options = "-U pfs -A password --pwfile password -E UTF8 --no-locale --no-sync"
                self._run("initdb", *options.split())
            else:
                source = self._primary.url("postgres")
                self._run("pg_basebackup", "-d", source, "-R", "-c", "fast", "--no-sync")
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        self._ports.release()
        shutil.rmtree(self._folder)

    def _run(self, program, *arguments):
        command = [self._binaries / program, "-D", self._data, *arguments]
        done = subprocess.run(command, capture_output=True, timeout=60, **self._as_user)
        assert not done.returncode, done.stderr

    def start(self):
        options = f"-h 127.0.0.1 -p {self._ports.first} -c unix_socket_directories= -B 16MB"
        command = [self._binaries / "postgres", "-D", self._data, *options.split()]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._as_user)
        eventually(self._answers, what="PostgreSQL")

    def _answers(self):
        import psycopg

        assert self._process.poll() is None, (self._folder / "log").read_text()
        with suppress(psycopg.OperationalError):
            return self.sql("SELECT 1")

    def kill(self):
        """At once and without a checkpoint, as in a crash."""
        if self._process is not None and self._process.poll() is None:
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait(30)

    def url(self, database, *others):
        hosts = ",".join(server.address for server in (self, *others))
        return f"postgresql://pfs:{PASSWORD}@{hosts}/{database}"

    def sql(self, statement, database="postgres"):
        import psycopg

        with psycopg.connect(self.url(database), autocommit=True, connect_timeout=10) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_store(self):
        """The URL of an empty schema, which is much quicker to make than a database."""
        name = f"store_{next(self._numbers)}"
        self.sql(f"CREATE SCHEMA {name}")
        return f"{self.url('postgres')}?options=-csearch_path%3D{name}"

    def configure(self, name, value):
        self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.sql("SELECT pg_reload_conf()")
        eventually(lambda: self.sql(f"SHOW {name}") == [(value,)])

    def promote(self):
        self.sql("SELECT pg_promote()")
