"""The windows in which sync could lose an edit, and the folders that it must refuse."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import pfs
from pfs.client import namespace
from pfs.client.online import OnlineVolume
from pfs.client.paths import own_identity, resolve
from pfs.client.volume import NewFile
from pfs.core.limits import MIB
from pfs.meta import tree as meta_tree
from pfs.sync import folder as folder_module
from pfs.sync import system
from pfs.sync.folder import Folder
from pfs.sync.staging import Staging
from tests.simulation.folders import FOLDER, SyncTestCase
from tests.simulation.test_sync import rewrite_unnoticeably, without_copies


class WindowTests(SyncTestCase):
    def update_from_a(self):
        self.share(d__f=b"old")
        self.a.write("d/f", b"aaa")
        self.a.sync()

    def check_both_survive(self):
        tree, copies = without_copies(self.settle(self.b, self.a))
        self.assertEqual((tree, copies), ({"d": FOLDER, "d/f": b"aaa"}, [b"bbb"]))
        self.assertEqual(len(self.sim.run(self.sim.client().conflicts())), 1)

    def edit(self):
        rewrite_unnoticeably(self.b / "d/f", b"bbb")

    def test_an_edit_during_the_download(self):
        self.update_from_a()
        self.before(Staging, "install", self.edit)
        self.check_both_survive()

    def test_an_edit_after_the_last_check(self):
        self.update_from_a()
        self.before(system, "exchange", self.edit)
        self.check_both_survive()

    def test_an_editors_save_after_the_last_check(self):
        def save():
            self.b.write("d/f~", b"bbb")
            os.replace(self.b / "d/f~", self.b / "d/f")

        self.update_from_a()
        self.before(system, "exchange", save)
        self.check_both_survive()

    def test_an_edit_after_the_last_check_on_a_disk_that_cannot_exchange(self):
        self.patch(system, "_renameat2", None)
        self.patch(system, "_statx", None)
        self.update_from_a()
        self.before(os, "rename", self.edit)
        self.check_both_survive()

    def test_edits_before_and_after_the_exchange(self):
        self.update_from_a()
        self.before(system, "exchange", self.edit)
        self.before(Staging, "_settle", lambda: self.b.write("d/f", b"later"))
        self.assertEqual(without_copies(self.settle(self.b, self.a))[1], [b"bbb"])
        self.assertEqual(self.a.tree()["d/f"], b"later")

    def test_an_edit_just_before_a_deletion(self):
        self.share(d__f=b"old")
        self.a.delete("d")
        self.a.sync()
        self.before(os, "rename", self.edit)
        self.assertEqual(self.settle(self.b, self.a), {"d": FOLDER, "d/f": b"bbb"})

    def test_a_file_made_just_before_a_download_takes_its_name(self):
        self.a.write("d/f", b"aaa")
        self.a.sync()
        self.before(system, "rename_to_free_name", lambda: self.b.write("d/f", b"bbb"))
        self.check_both_survive()

    def test_a_file_made_in_the_last_instant_on_a_disk_without_rename_flags(self):
        def make():
            if not (self.b / "d/f").exists():
                self.b.write("d/f", b"bbb")

        self.a.write("d/f", b"aaa")
        self.a.sync()
        self.patch(system, "_renameat2", None)
        for call in "rename", "link":
            self.before(os, call, make)
        self.check_both_survive()

    def test_a_save_during_a_rename_on_a_disk_without_rename_flags(self):
        def link_and_save(*arguments, **options):
            patch.restore()
            os.link(*arguments, **options)
            self.b.write("f~", b"saved")
            os.replace(self.b / "f~", self.b / "f")

        self.share(f=b"old")
        self.a.rename("f", "g")
        self.a.sync()
        self.patch(system, "_renameat2", None)
        link = os.link
        patch = self.patch(os, "link", link_and_save)
        self.assertEqual(self.settle(self.b, self.a), {"f": b"saved", "g": b"old"})
        self.assertIs(os.link, link)

    def test_a_disk_with_neither_rename_flags_nor_hard_links(self):
        def refuse(*_, **__):
            raise PermissionError(errno.EPERM, "Operation not permitted")

        self.patch(system, "_renameat2", None)
        self.patch(os, "link", refuse)
        self.update_from_a()
        self.before(os, "rename", self.edit)
        self.check_both_survive()
        self.a.rename("d/f", "g")
        self.assertEqual(self.settle()["g"], b"aaa")

    def test_a_file_that_is_open_for_writing_is_not_replaced(self):
        self.update_from_a()
        self.a.write("other", b"not held up")
        self.a.sync()
        with open(self.b / "d/f", "r+b") as file:
            self.assertEqual(self.b.attempt(), {b"d/f": "a program has it open for writing"})
            self.assertEqual(self.b.changes, ["received other"])
            file.write(b"bbb")
        self.b.delete("other")
        self.check_both_survive()

    def test_a_file_that_changes_while_it_is_read_is_sent_whole(self):
        self.a.write("f", bytes(2 * MIB))
        self.before(os, "pread", lambda: self.a.write("f", b"1" * 2 * MIB))
        self.before(Folder, "read_blocks", lambda: self.a.write("f", b"2" * 2 * MIB))
        self.assertEqual(self.a.sync(), ["sent f"])
        self.assertEqual(self.settle(), {"f": b"2" * 2 * MIB})

    def test_a_file_that_another_client_writes_holds_up_nothing_else(self):
        self.share(f=b"old")
        file = self.sim.run(self.sim.client("writer").open("/shared/f", "r+"))
        self.sim.run(file.pwrite(b"www", 0))
        self.a.write("f", b"aaa")
        self.a.write("g", b"other")
        self.assertEqual(self.a.attempt(), {b"f": "client writer has the file open for writing"})
        self.sim.run(file.close())
        self.assertEqual(without_copies(self.settle()), ({"f": b"www", "g": b"other"}, [b"aaa"]))

    def test_a_link_swapped_into_the_path_is_not_followed(self):
        def swap():
            self.b.delete("d")
            (self.b / "d").symlink_to(outside)

        outside = self.home / "outside"
        outside.mkdir()
        self.share(d__f=b"old")
        self.a.write("d/new", b"new")
        self.a.sync()
        self.before(Staging, "install", swap)
        self.assertEqual(self.settle(self.b, self.a)["d/new"], b"new")
        self.assertEqual(os.listdir(outside), [])


class LiveTests(SyncTestCase):
    def tearDown(self):
        self.a.crash()

    def test_a_file_in_place_of_a_changed_folder_is_set_aside(self):
        self.share(d__f=b"old", d__g=b"old")
        client = self.sim.client()
        self.sim.run(client.store("/shared/d/f", b"new"))
        self.sim.run(client.store("/shared/d/g", b"new"))
        self.a.delete("d")
        self.a.write("d", b"file")
        self.a.begin(live=True)
        self.sim.advance(10)
        expected = {"d": FOLDER, "d/f": b"new", "d/g": b"new"}, [b"file"]
        self.assertEqual(without_copies(self.a.tree()), expected)
        self.assertEqual(self.a.notes[-1], "up to date")

    def test_it_starts_without_the_cluster_and_outlasts_an_outage(self):
        for content in b"1", b"2":
            self.sim.crash("meta-1")
            self.a.write("f", content)
            self.a.begin(live=True) if content == b"1" else self.a.prompt()
            self.sim.advance(150)
            self.assertIn("waiting for the cluster", self.a.notes[-1])
            self.sim.restart("meta-1")
            self.sim.until(lambda: self.a.notes[-1] == "up to date")
            self.b.sync()
            self.assertEqual(self.b.tree(), {"f": content})


class KillTests(SyncTestCase):
    """kill -9 before every step on the local disk, in turn."""

    def killed_runs(self, prepare):
        """Yields the name of a fresh file after each kill."""
        for fuse in range(1000):
            name = f"f{fuse}"
            prepare(name)
            self.b.fuse = fuse
            if self.b.attempt() is not None:
                self.assertGreater(fuse, 2)
                return
            yield name
            for folder in self.a, self.b:
                shutil.rmtree(folder.top)
                (folder / ".pfs").mkdir(parents=True)
                folder.remote = name.encode()

    def sync_both(self):
        for folder in self.b, self.a:
            folder.sync()
        self.assertEqual(self.a.tree(), self.b.tree())
        return self.a.tree()

    def test_a_conflict_gives_exactly_one_copy(self):
        def prepare(name):
            self.a.write(name, b"aaa")
            self.a.sync()
            self.b.write(name, b"bbb")

        for name in self.killed_runs(prepare):
            self.assertEqual(without_copies(self.sync_both()), ({name: b"aaa"}, [b"bbb"]))

    def test_a_file_that_was_sent_and_then_deleted_does_not_return(self):
        for name in self.killed_runs(lambda name: self.b.write(name, b"bbb")):
            self.b.delete(name)
            self.assertEqual(self.sync_both(), {})

    def test_a_file_that_was_only_away_while_its_deletion_was_sent_survives(self):
        def prepare(name):
            self.b.write(name, b"bbb")
            self.b.sync()
            (self.b / name).rename(self.home / "away")

        for name in self.killed_runs(prepare):
            (self.home / "away").rename(self.b / name)
            self.assertEqual(self.sync_both(), {name: b"bbb"})

    def test_a_link_that_was_being_sent_leaves_nothing_behind(self):
        (self.b / "link").symlink_to("target")
        self.before(OnlineVolume, "set_attributes", lambda: self.b.process.kill())
        self.assertIsNone(self.b.attempt())
        self.b.sync()
        self.assertEqual(self.sim.run(self.sim.client().listdir("/shared")), ["link"])

    def test_an_edit_of_what_was_received_is_no_conflict(self):
        def prepare(name):
            self.a.write(name, b"aaa")
            self.a.sync()

        for name in self.killed_runs(prepare):
            arrived = (self.b / name).exists()
            if arrived:
                self.b.write(name, b"bbb")
            self.assertEqual(self.sync_both(), {name: b"bbb" if arrived else b"aaa"})


class KillWithoutRenameFlagsTests(KillTests):
    def setUp(self):
        super().setUp()
        self.patch(system, "_renameat2", None)

    def test_a_replacement_makes_no_conflict(self):
        def prepare(name):
            self.a.write(name, b"old")
            self.settle()
            self.a.write(name, b"new")
            self.a.sync()

        for name in self.killed_runs(prepare):
            self.assertEqual(self.sync_both(), {name: b"new"})


class LeftoverTests(SyncTestCase):
    def kill(self):
        self.b.process.kill()

    def test_a_displaced_file_outlives_the_state(self):
        for flags in system._renameat2, None:
            self.patch(system, "_renameat2", flags)
            edit = b"edit %d" % bool(flags)
            self.share(f=b"old")
            self.a.write("f", b"new")
            self.a.sync()
            self.before(system, "exchange", partial(self.b.write, "f", edit))
            self.before(Staging, "_settle", self.kill)
            self.assertIsNone(self.b.attempt())
            self.b.delete(".pfs/state.db")
            self.b.sync()
            self.assertIn(edit, self.b.kept())
            self.assertIn(".pfs/kept", self.b.notes[0])
            self.assertEqual(self.settle(), {"f": b"new"})

    def test_a_partial_download_is_not_kept(self):
        self.share(f=b"old")
        self.a.write("f", b"new")
        self.a.sync()
        self.before(Staging, "prepare", self.kill)
        self.patch(Staging, "discard", lambda *_: None)
        self.assertIsNone(self.b.attempt())
        self.assertTrue(os.listdir(self.b / ".pfs/tmp"))
        self.assertEqual((self.settle(), self.b.kept()), ({"f": b"new"}, [b"old"]))


class RefusalTests(SyncTestCase):
    def refusal(self, folder):
        with self.assertRaises(pfs.PFSError) as caught:
            folder.attempt()
        return caught.exception.message

    def test_an_empty_mount_point_stops_it(self):
        self.share(f=b"data")
        self.a.top.rename(self.home / "unplugged")
        self.a.top.mkdir()
        self.assertIn("unplugged", self.refusal(self.a))
        self.assertEqual((os.listdir(self.a.top), self.b.sync()), ([], []))
        (self.a / ".pfs").mkdir()
        self.assertEqual(self.settle(), {"f": b"data"})

    def test_a_folder_that_goes_away_meanwhile_deletes_nothing(self):
        self.share(f=b"data")
        self.a.delete("f")
        self.before(Folder, "check_absent", lambda: self.a.delete(".pfs"))
        self.assertIn("has gone", self.refusal(self.a))
        self.assertEqual(self.b.sync(), [])

    def test_a_remote_folder_that_has_gone_or_is_another_stops_it(self):
        self.share(f=b"data")
        client = self.sim.client()
        self.sim.run(client.rename("/shared", "/renamed"))
        self.assertIn("is not the folder", self.refusal(self.a))
        self.sim.run(client.mkdir("/shared"))
        self.assertIn("is not the folder", self.refusal(self.a))
        self.a.remote = b"/renamed"
        self.assertEqual((self.a.sync(), self.a.tree()), ([], {"f": b"data"}))

    def change_state(self, statement):
        with closing(sqlite3.connect(self.a / ".pfs/state.db")) as database, database:
            database.execute(statement)

    def test_a_state_for_another_cluster_is_refused(self):
        self.share(f=b"data")
        self.change_state("UPDATE facts SET value = 'other' WHERE name = 'cluster'")
        self.assertIn("another cluster", self.refusal(self.a))

    def test_a_newer_state_is_refused_by_name(self):
        self.share(f=b"data")
        self.change_state("PRAGMA user_version = 2")
        self.assertIn("has format 2", self.refusal(self.a))

    def test_a_damaged_state_is_named_and_can_be_done_without(self):
        self.share(f=b"data")
        self.a.write(".pfs/state.db", b"rubbish" * 1000)
        self.assertIn("delete it", self.refusal(self.a))
        self.a.delete(".pfs/state.db")
        self.assertEqual((self.a.sync(), self.a.tree()), ([], {"f": b"data"}))

    def test_a_second_sync_of_one_folder_is_refused(self):
        self.share(f=b"data")
        self.sim.partition(self.a)
        self.a.begin()
        self.sim.advance(1)
        self.b.top = self.a.top
        self.assertIn("another sync is running", self.refusal(self.b))

    def test_no_name_from_the_server_leads_outside(self):
        self.share(f=b"data")
        client = self.sim.client()
        for module in meta_tree, namespace:
            self.patch(module, "check_name", lambda name: None)
        volume = self.sim.node(client).volume
        shared = self.sim.run(resolve(volume, b"/shared")).file
        self.sim.run(volume.make(shared, b"..", NewFile(0o40755, own_identity())))
        self.assertIn("impossible path", self.refusal(self.a))
        self.a.delete(".pfs/state.db")
        self.assertIn("cannot be the name", self.refusal(self.a))

    def test_a_remote_pfs_folder_is_never_written_here(self):
        self.share(d__f=b"data")
        client = self.sim.client()
        for folder in "/shared/.pfs", "/shared/d/.pfs":
            self.sim.run(client.mkdir(folder))
            self.sim.run(client.store(f"{folder}/state.db", b"not yours"))
        self.assertEqual(self.a.sync(), [])
        self.assertEqual(os.listdir(self.a / "d"), ["f"])

    def test_what_cannot_be_read_is_reported_and_not_taken_as_deleted(self):
        def guarded(path, *arguments, **options):
            if path in (b"file", b"folder"):
                raise PermissionError(errno.EACCES, "Permission denied")
            return real(path, *arguments, **options)

        self.share(file=b"1", folder__f=b"2")
        self.a.write("file", b"3")
        self.a.write("other", b"4")
        os.mkfifo(self.a / "pipe")
        real = os.open
        patch = self.patch(os, "open", guarded)
        self.assertEqual(set(self.a.attempt()), {b"file", b"folder"})
        patch.restore()
        self.assertEqual(self.b.sync(), ["received other"])
        self.assertEqual(self.settle()["file"], b"3")

    def test_a_name_that_this_disk_takes_for_another_is_reported(self):
        """The disk folds case, as far as the calls that sync makes can tell."""

        def folded(folder, name):
            listed = os.listdir(folder) if name else ()
            return next(
                (os.fsencode(it) for it in listed if it.lower() == os.fsdecode(name).lower()), name
            )

        self.share(name=b"lower")
        self.a.write("NAME", b"upper")
        self.a.sync()
        stamp, rename, access = system.stamp, system.rename_to_free_name, os.access
        self.patch(system, "stamp", lambda at, name=b"": stamp(at, folded(at, name)))
        self.patch(system, "rename_to_free_name", lambda *it: rename(*it[:3], folded(it[2], it[3])))
        self.patch(
            folder_module.os,
            "access",
            lambda name, mode, dir_fd, **rest: access(folded(dir_fd, name), mode, dir_fd=dir_fd),
        )
        for _ in range(2):
            self.assertIn("cannot tell its name", self.b.attempt()[b"NAME"])
            self.assertEqual((self.b.changes, self.b.tree()), ([], {"name": b"lower"}))
