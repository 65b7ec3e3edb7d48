"""One suite for every store. A fresh client after a restart sees only what the store has."""

import os
import stat
from contextlib import closing

import pytest

from pfs.core import errors, limits
from pfs.core.inode import ROOT
from pfs.meta.backup.format import SAVED_TABLES
from pfs.wire.metadata.admin import GetUsage
from pfs.wire.metadata.names import Make, Once, Ownership
from tests.simulation.cluster import SimCluster
from tests.store.rig import RealStore, Tree, load_backup, take_backup


@pytest.fixture
def cluster(open_store):
    options = {"data_servers": 2, "lease": 4.0, "tombstone_lifetime": 30.0}
    with SimCluster(store=RealStore(open_store), **options) as cluster:
        yield cluster


@pytest.fixture
def tree(cluster):
    return Tree(cluster)


def restarted(cluster):
    cluster.run(cluster.restart("meta-1"))
    return Tree(cluster)


def test_names_are_bytes_and_are_listed_in_their_order(cluster, tree):
    names = [b"?", b"%s", b"'; DROP TABLE entries", b"A", b"a", b"\\x00", b"\xff\xfe", b"x" * 255]
    names += ["é".encode(), "e\u0301".encode()]
    for name in names:
        tree.mkdir(b"/" + name)
    tree.fifo("/A/pipe")
    tree.symlink(b"\xfftarget", "/A/link")
    tree = restarted(cluster)
    assert [it.name for it in cluster.run(tree.volume.entries(ROOT))] == sorted(names)
    pipe = tree.inode("/A/pipe")
    assert (stat.S_ISFIFO(pipe.mode), pipe.uid) == (True, 2**32 - 2)
    assert tree.inode("/A/link").target == b"\xfftarget"


def test_a_listing_goes_on_past_a_page(cluster, tree, monkeypatch):
    monkeypatch.setattr(limits, "LISTING_PAGE", 3)
    for number in range(10):
        tree.mkdir(f"/{number}")
    assert restarted(cluster).listdir("/") == list("0123456789")


def test_what_would_break_the_tree_is_refused_and_changes_nothing(cluster, tree):
    tree.mkdir("/d/e", parents=True)
    tree.mkdir("/empty")
    tree.store("/f", b"f")
    for error, call, *arguments in [
        (errors.Exists, tree.mkdir, "/f"),
        (errors.NotFound, tree.delete, "/absent"),
        (errors.NotEmpty, tree.rmdir, "/d"),
        (errors.NotADirectory, tree.rmdir, "/f"),
        (errors.IsADirectory, tree.delete, "/d"),
        (errors.NameTooLong, tree.mkdir, "/" + "n" * 256),
        (errors.Invalid, tree.move, "/d", "/d/e/inside"),
        (errors.NotEmpty, tree.move, "/empty", "/d"),
        (errors.IsADirectory, tree.move, "/f", "/empty"),
        (errors.NotADirectory, tree.move, "/empty", "/f"),
        (errors.NotPermitted, tree.link, "/d", "/second"),
    ]:
        with pytest.raises(error):
            call(*arguments)
    tree = restarted(cluster)
    assert (tree.listdir("/"), tree.listdir("/d")) == (["d", "empty", "f"], ["e"])


def test_rename_replaces_refuses_or_exchanges(cluster, tree):
    tree.mkdir("/d/sub", parents=True)
    for name in "abc":
        tree.store(f"/{name}", name.encode())
    with pytest.raises(errors.Exists):
        tree.move("/a", "/b", replace=False)
    with pytest.raises(errors.NotFound):
        tree.move("/a", "/absent", exchange=True)
    tree.move("/a", "/b")
    tree.move("/c", "/d/sub", exchange=True)
    tree = restarted(cluster)
    assert tree.listdir("/") == ["b", "c", "d"]
    assert (tree.fetch("/b"), tree.fetch("/d/sub"), tree.listdir("/c")) == (b"a", b"c", [])
    assert (tree.inode("/").links, tree.inode("/d").links, tree.inode("/c").parent) == (4, 2, ROOT)


def test_a_file_lives_until_its_last_name_and_handle_are_gone(cluster, tree):
    tree.store("/a", b"x" * 3000)
    tree.set_xattr("/a", b"user.a", b"1")
    tree.link("/a", "/b")
    tree.move("/a", "/b")
    assert restarted(cluster).inode("/a").links == 2
    file = tree.open("/a", "r")
    tree.delete("/a")
    tree.delete("/b")
    restarted(cluster).listdir("/")
    cluster.advance(1)
    assert cluster.run(file.pread(9000, 0)).data == b"x" * 3000
    cluster.run(file.close())
    cluster.until(lambda: not cluster.slots("data-1") + cluster.slots("data-2"), 60)
    cluster.advance(1)
    assert cluster.ask(GetUsage()).files == 0
    for table, rows in {"inodes": 1, "entries": 0, "xattrs": 0, "chores": 0, "writers": 0}.items():
        assert cluster.store.query(f"SELECT count(*) FROM {table}") == [(rows,)], table


def test_extended_attributes(cluster, tree):
    tree.create("/f")
    wanted = {b"user.empty": b"", b"user.\xff": os.urandom(limits.XATTR_VALUE_BYTES)}
    for item in {**wanted, b"user.gone": b"\0"}.items():
        tree.set_xattr("/f", *item)
    tree.set_xattr("/f", b"user.gone", None)
    with pytest.raises(errors.Exists):
        tree.set_xattr("/f", b"user.empty", b"new", False)
    with pytest.raises(errors.NoAttribute):
        tree.set_xattr("/f", b"user.gone", b"new", True)
    assert restarted(cluster).xattrs("/f") == wanted


def test_a_change_on_condition_of_a_version(cluster, tree):
    first = tree.store("/f", b"1", if_version=0).version
    second = restarted(cluster).store("/f", b"2", if_version=first).version
    assert second > first
    with pytest.raises(errors.VersionChanged):
        tree.delete("/f", if_version=first)
    tree.edit("/f", (b"x" * 3000, 0), 1500)
    assert restarted(cluster).fetch("/f") == b"x" * 1500


def test_the_feed_gives_each_names_last_state_until_the_janitor_comes(cluster, tree):
    tree.store("/old", b"")
    cursor = tree.events(None).cursor
    tree.mkdir("/d")
    tree.move("/old", "/d/new")
    events = restarted(cluster).events(cursor)
    assert [(it.path, it.inode is not None) for it in events.events] == [
        (b"/d", True),
        (b"/old", False),
        (b"/d/new", True),
    ]
    cluster.advance(50)
    assert not tree.events(events.cursor).events
    with pytest.raises(errors.CursorExpired):
        restarted(cluster).events(cursor)


def test_a_change_that_is_sent_again_takes_effect_once(cluster, tree):
    once = Once(tree.volume.meta.new_serial())
    request = Make(once, ROOT, b"d", stat.S_IFDIR | 0o755, Ownership(0, 0))
    made = cluster.run(tree.volume.ask(request)).file
    restarted(cluster).rmdir("/d")
    assert cluster.run(tree.volume.ask(request)).file == made
    assert tree.listdir("/") == []


def test_a_refusal_does_not_harm_the_changes_that_share_its_commit(cluster, tree):
    other = Tree(cluster)
    calls = [who.client.mkdir(f"/{n}") for n in range(20) for who in (tree, other)]
    outcomes = [cluster.run(call.addErrback(lambda failure: failure.type)) for call in calls]
    assert outcomes.count(errors.Exists) == outcomes.count(None) == 20
    assert restarted(cluster).inode("/").links == 22


def test_a_backup_is_of_one_instant_and_holds_no_secret(cluster, tree, open_store):
    for number in range(3):
        tree.create(f"/{number}")
        for name in (b"user.a", b"user.b"):
            tree.set_xattr(f"/{number}", name, os.urandom(limits.XATTR_VALUE_BYTES))
    cluster.status()
    kept = [table for table in SAVED_TABLES if table not in ("facts", "tombstones")]
    before = {table: sorted(cluster.store.query(f"SELECT * FROM {table}")) for table in kept}
    doomed = ["/2", "/1", "/0"]
    content = take_backup(cluster, between=lambda: doomed and tree.delete(doomed.pop()))
    assert not doomed
    secrets = cluster.store.query("SELECT secret FROM sessions")
    assert secrets and not any(secret in content for (secret,) in secrets)
    cluster.stop("meta-1")
    with closing(open_store()) as database:
        load_backup(database, content, 0)
        assert {it: sorted(database.query(f"SELECT * FROM {it}")) for it in kept} == before
    assert restarted(cluster).listdir("/") == ["0", "1", "2"]
