"""Standbys, PostgreSQL's own failover, backups and a full disk, with real processes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pfs.blocking
from tests.e2e.cluster import eventually
from tests.e2e.failover import Load, lose_leader, with_standby
from tests.postgres import PASSWORD, Postgres


def test_applications_see_no_error_when_the_leader_or_the_database_is_lost(tmp_path):
    with Postgres() as primary, Postgres(primary) as standby:
        primary.configure("synchronous_standby_names", "*")
        eventually(lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)])

        def fail_over():
            primary.kill()
            standby.promote()

        store = primary.url("postgres", standby)
        with with_standby(tmp_path, store, lease=3) as cluster, Load(cluster) as load:
            for fault in ("kill", "freeze"):
                lose_leader(cluster, load, fault)
            load.pause_around(fail_over)
        assert not any(PASSWORD in cluster.log(name) for name in cluster.meta_names)


def test_a_cluster_moves_to_postgresql_and_back(make_cluster, postgres, tmp_path):
    cluster = make_cluster(data_servers=1, meta={"lease": "2s"})
    backup, content = tmp_path / "backup", os.urandom(3 << 20)

    def refused(*arguments, **options):
        result = cluster.run(*arguments, check=False, **options)
        assert result.returncode == 1 and result.stderr.count("\n") == 1, result.stderr
        return result.stderr

    with pfs.blocking.connect(cluster.config) as client:
        client.store(b"/on \xff SQLite", content)
    assert "admin" in refused("backup", backup, config=cluster.client("plain"))
    assert "not a backup" in refused("backup", cluster.path("meta"))
    cluster.run("backup", backup)
    assert backup.stat().st_mode & 0o777 == 0o600
    assert not list(tmp_path.glob(".pfs-*"))
    cluster.configure("meta", store=postgres.new_store())
    assert "is running" in refused("restore", backup)
    cluster.stop("meta")
    cluster.run("restore", backup)
    cluster.start("meta")

    with pfs.blocking.connect(cluster.config) as client:
        assert client.fetch(b"/on \xff SQLite") == content
        client.store("/on PostgreSQL", content[::-1])
    cluster.add_standby()
    assert "is running" in refused("restore", backup, "--meta", cluster.path("meta-2"), "--replace")
    piped = cluster.run("backup", "-", text=False).stdout
    cluster.stop("meta")
    cluster.configure("meta", store=None)
    assert "holds files already" in refused("restore", backup)
    cluster.run("restore", "-", "--replace", input=piped, text=False)
    assert len(list(cluster.state("meta").glob("replaced-*.backup"))) == 1

    (cluster.state("meta") / "metadata.db").write_bytes(b"junk" * 2000)
    assert "is damaged" in refused("restore", backup)
    cluster.run("restore", "-", "--replace", input=piped, text=False)
    assert len(list(cluster.state("meta").glob("damaged-*/metadata.db"))) == 1
    cluster.start("meta")
    with pfs.blocking.connect(cluster.config) as client:
        assert client.fetch(b"/on \xff SQLite") == content
        assert client.fetch("/on PostgreSQL") == content[::-1]


def test_a_full_metadata_disk_gives_enospc_until_there_is_room(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    probe = ["sh", "-c", '"$@"', "sh", *private, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if subprocess.run(probe, capture_output=True, timeout=30).returncode:
        pytest.skip("a small disk needs the right to make a mount namespace")
    done = subprocess.run(
        [*private, sys.executable, "-m", "tests.e2e.full_metadata_disk", tmp_path],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=170,
    )
    assert done.returncode == 0, done.stderr
