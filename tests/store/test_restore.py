"""An old backup meets data servers that have gone on without it."""

import io
from random import Random

import pytest

from pfs.core import errors
from pfs.core.inode import Inode
from pfs.core.recipe import Recipe
from pfs.meta.backup.adoption import adopt
from pfs.meta.backup.format import verify
from pfs.wire.metadata.admin import Drain, ReadBackup
from pfs.wire.metadata.names import Attributes
from pfs.wire.orders import FoundSlot
from tests.simulation.cluster import SimCluster
from tests.store.rig import Tree, empty_store, restore, take_backup

LEASE = 4.0
OLD, NEW = Random(0).randbytes(5000), Random(1).randbytes(7000)


@pytest.fixture
def cluster():
    with SimCluster(lease=LEASE) as cluster:
        yield cluster


@pytest.fixture
def tree(cluster):
    return Tree(cluster)


def all_slots(cluster):
    return [cluster.slots(node) for node in cluster.data]


@pytest.mark.parametrize("copies", [1, 2])
def test_files_come_out_as_they_are_now_or_as_an_error(cluster, tree, copies):
    changes = {
        "/same": ((), OLD),
        "/overwritten": ([(NEW[:100], 1000)], OLD[:1000] + NEW[:100] + OLD[1100:]),
        "/grown": ([(NEW, 5000)], OLD + NEW),
        "/shortened": ([1500], OLD[:1500]),
        "/rewritten": ([0, (NEW, 0), 6000], NEW[:6000]),
    }
    for path in (*changes, "/deleted", "/replaced"):
        tree.store(path, OLD, copies=copies)
    tree.create("/was-empty", copies=copies)
    changes["/was-empty"] = [(NEW, 0)], NEW
    backup = take_backup(cluster)
    for path, (steps, _) in changes.items():
        tree.edit(path, *steps)
    tree.delete("/deleted")
    tree.store("/replaced", NEW)
    cluster.advance(LEASE)
    restore(cluster, backup)
    for path, (_, content) in changes.items():
        assert tree.fetch(path) == content, path
        tree.edit(path, 100, (b"end", 3000))
        assert Tree(cluster).fetch(path) == content[:100] + bytes(2900) + b"end"
    for path in ("/deleted", "/replaced"):
        with pytest.raises(errors.PFSError, match="deleted or replaced after the backup"):
            tree.fetch(path)
        assert any(f"{path} cannot be read" in line for line in cluster.log)
        tree.delete(path)


def test_no_number_is_used_again_even_if_one_backup_is_restored_twice(cluster, tree):
    backup, seen = take_backup(cluster), []
    for _ in range(3):
        cluster.add_data_server()
        cluster.run(cluster.restart("meta-1"))
        cluster.advance(2 * LEASE)
        stored, status, feed = tree.store("/f", NEW), cluster.status(), tree.events(None)
        servers = max(server.id for server in status.servers)
        numbers = tree.id("/f"), stored.version, status.epoch, tree.volume.meta.session, servers
        seen.append((*numbers, feed.history))
        slots = all_slots(cluster)
        restore(cluster, backup)
        with pytest.raises(errors.CursorExpired):
            tree.events(feed.cursor)
        assert tree.listdir("/") == [] and all_slots(cluster) == slots
    for column in zip(*seen, strict=True):
        assert column[0] < column[1] < column[2]


def test_sessions_end_and_their_unsent_bytes_are_not_dropped_silently(cluster, tree):
    tree.store("/f", OLD)
    file = tree.open("/f", "r+")
    cluster.run(file.pwrite(b"unsent", 0))
    restore(cluster, take_backup(cluster))
    assert Tree(cluster).fetch("/f") == OLD
    with pytest.raises(errors.PFSError, match="conflict"):
        cluster.run(file.close())


def test_what_the_backup_had_yet_to_do_destroys_nothing(cluster, tree):
    tree.store("/trimmed", OLD)
    draft = tree.open("/unnamed", "w")
    cluster.run(draft.pwrite(NEW, 0))
    cluster.run(draft.fsync())
    tree.delete("/unnamed")
    cluster.crash("data-1")
    cluster.run(tree.volume.set_attributes(tree.id("/trimmed"), Attributes(size=10)))
    backup = take_backup(cluster)
    cluster.restart("data-1")
    tree.edit("/trimmed", (NEW, 10))
    slots = all_slots(cluster)
    restore(cluster, backup)
    assert tree.fetch("/trimmed") == OLD[:10] + NEW
    cluster.advance(5 * LEASE)
    assert all_slots(cluster) == slots


def test_a_copy_that_went_stale_after_the_backup_is_never_read(cluster, tree):
    tree.store("/two", OLD, copies=2, stripe_width=3)
    tree.store("/three", OLD, copies=3)
    backup = take_backup(cluster)
    cluster.crash("data-1")
    for path in ("/two", "/three"):
        tree.edit(path, (OLD[::-1], 0))
    restore(cluster, backup)
    with pytest.raises(errors.PFSError, match="needs data server data-1"):
        tree.listdir("/")
    cluster.restart("data-1")
    cluster.until(lambda: cluster.node("data-1").serving)
    cluster.advance(LEASE)
    for _ in range(3):
        assert Tree(cluster).fetch("/three") == OLD[::-1]
    with pytest.raises(errors.PFSError, match="none is known to be right"):
        tree.fetch("/two")
    slots = all_slots(cluster)
    cluster.advance(5 * LEASE)
    assert cluster.status().repair.unreadable_paths == (b"/two",)
    assert all_slots(cluster) == slots
    tree.store("/two", OLD)
    assert tree.fetch("/two") == OLD


def test_slots_that_were_moved_after_the_backup_are_found(cluster, tree):
    for copies in (1, 2):
        tree.store(f"/{copies}", OLD, copies=copies)
    backup = take_backup(cluster)
    cluster.add_data_server()
    cluster.advance(LEASE)
    cluster.ask(Drain("data-1"))
    cluster.until(lambda: not cluster.slots("data-1"))
    tree.edit("/2", (NEW, 0))
    restore(cluster, backup)
    assert (tree.fetch("/1"), tree.fetch("/2")) == (OLD, NEW)
    cluster.advance(5 * LEASE)
    assert cluster.status().healthy


def test_a_lost_disk_costs_only_the_files_that_had_no_other_copy(cluster, tree):
    tree.store("/one", OLD, copies=1)
    tree.store("/two", OLD, copies=2)
    tree.create("/holes")
    backup = take_backup(cluster)
    cluster.destroy("data-1")
    restore(cluster, backup)
    cluster.restart("data-1")
    assert tree.fetch("/two") == OLD
    tree.edit("/holes", (NEW, 0))
    with pytest.raises(errors.PFSError, match="was away when the backup was restored"):
        tree.fetch("/one")


def test_data_servers_refuse_metadata_that_was_started_afresh(cluster, tree):
    tree.store("/f", OLD)
    backup, slots = take_backup(cluster), all_slots(cluster)
    empty_store(cluster)
    for _ in range(3):  # However high its epoch gets.
        cluster.restart("meta-1")
        cluster.advance(LEASE)
    with pytest.raises(errors.NoSpace):
        tree.store("/new", NEW)
    assert any("started afresh" in line for line in cluster.log)
    assert all_slots(cluster) == slots
    restore(cluster, backup)
    assert tree.fetch("/f") == OLD


def test_one_backup_runs_at_a_time_and_a_stalled_one_gives_way(cluster, tree):
    first = cluster.run(tree.volume.ask(ReadBackup(0)))
    with pytest.raises(errors.Busy):
        take_backup(cluster)
    cluster.advance(31)
    verify(io.BytesIO(take_backup(cluster)), "it")
    with pytest.raises(errors.PFSError, match="interrupted"):
        cluster.run(tree.volume.ask(ReadBackup(len(first))))


def test_every_flipped_bit_and_every_cut_is_noticed(cluster, tree):
    tree.store("/f", OLD)
    backup = take_backup(cluster)
    for at in range(len(backup)):
        flipped = backup[:at] + bytes([backup[at] ^ 1 << at % 8]) + backup[at + 1 :]
        for damaged in (flipped, backup[:at], backup + backup[at:]):
            with pytest.raises((errors.Invalid, errors.Refused)):
                verify(io.BytesIO(damaged), "it")
    with pytest.raises(errors.Refused, match="backup format 2"):
        verify(io.BytesIO(backup.replace(b"backup 1", b"backup 2")), "it")


def copy(digest, prepared=-1, generation=0, length=100):
    return FoundSlot(9, 0, generation, prepared, length, digest)


@pytest.mark.parametrize(
    ("copies", "present", "good"),
    [
        pytest.param({3: copy(b"a", 8)}, [1, 2, 3], (3,), id="moved"),
        pytest.param({3: copy(b"a", 8)}, [1, 3], None, id="its source may be away"),
        pytest.param({1: copy(b"a"), 3: copy(b"half", 8, 0, 50)}, [1, 3], (1,), id="filling"),
        pytest.param({1: copy(b"a"), 3: copy(b"b", 8)}, [1, 3], None, id="filling or newer"),
        pytest.param(
            {3: copy(b"b", 8), 1: copy(b"a"), 2: copy(b"a")}, [1, 2, 3], (1, 2), id="unanimous"
        ),
        pytest.param({1: copy(b"a"), 2: copy(b"ab", length=200)}, [1, 2], (2,), id="appended to"),
        pytest.param({1: copy(b"a"), 2: copy(b"b")}, [1, 2], None, id="one is stale"),
        pytest.param(
            {1: copy(b"a"), 2: copy(b"b"), 3: copy(b"b", 8)}, [1, 2, 3], (2, 3), id="outvoted"
        ),
        pytest.param({1: copy(b"a"), 2: copy(b"b", -1, 1)}, [1, 2], (2,), id="missed a trim"),
        pytest.param({1: copy(b"a"), 3: copy(b"b", 8, 1)}, [1, 2, 3], None, id="stale source"),
    ],
)
def test_which_copies_are_believed(copies, present, good):
    recipe = Recipe(1024, 512, ((1, 2),), 2, epoch=5)
    inode = Inode(9, 0o100644, 1, *[0] * 8, size=100, written=(0,), recipe=recipe)
    adopted = adopt(inode, {0: copies}, present)
    if good is None:
        assert adopted.fault and adopted.recipe == recipe
    else:
        assert (adopted.fault, adopted.recipe.slots) == ("", (good,))
        assert adopted.recipe.epoch > max(5, *(it.prepared for it in copies.values()))
        assert {server for _, server in adopted.recipe.stale} == {1, 2, *copies} - set(good)
