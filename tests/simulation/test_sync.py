"""Every row of the rule, with folders that take turns."""

import os
import shutil
import unicodedata
from random import Random

from crc32c import crc32c

from pfs.core.limits import KIB, MIB
from tests.simulation.folders import FOLDER, SyncTestCase


def without_copies(tree):
    """The tree, and apart from it the contents of its conflict copies."""
    copies = [content for path, content in sorted(tree.items()) if ".conflict-" in path]
    return {path: content for path, content in tree.items() if ".conflict-" not in path}, copies


def rewrite_unnoticeably(path, content):
    before = path.stat()
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


class ContentTests(SyncTestCase):
    def test_files_folders_links_modes_and_times_are_carried_over(self):
        self.a.write("d/e/text", b"text\r\n")
        self.a.write(".hidden", b"")
        self.a.write("run", b"#!/bin/sh\n")
        (self.a / "run").chmod(0o700)
        os.utime(self.a / "run", ns=(1, 1234567890123456789))
        (self.a / "empty").mkdir()
        (self.a / "link").symlink_to(self.home)
        before = self.a.tree()
        self.assertEqual(self.settle(), before)
        self.assertEqual((self.b / "run").stat().st_mode & 0o777, 0o700)
        self.assertEqual((self.b / "run").stat().st_mtime_ns, 1234567890123456789)

    def test_many_files_wait_for_one_new_folder(self):
        for number in range(150):
            self.a.write(f"d/{number}", b"")
        self.a.write("later/f", b"")
        self.assertEqual(len(self.a.sync()), 153)
        self.assertIn("made in the cluster later/", self.a.changes[:2])

    def test_a_change_of_mode_or_time_alone_moves_no_data(self):
        self.share(f=b"data")
        (self.a / "f").chmod(0o755)
        os.utime(self.b / "f", ns=(5, 5))
        for folder in self.a, self.b, self.a:
            folder.sync()
            self.assertEqual((folder.sent, folder.received), (0, 0))
        self.settle()
        for folder in self.a, self.b:
            info = (folder / "f").stat()
            self.assertEqual((info.st_mode & 0o777, info.st_mtime_ns), (0o755, 5))

    def test_a_change_of_mode_and_one_of_content_both_apply(self):
        for name, order in ("f", (self.a, self.b)), ("g", (self.b, self.a)):
            self.share(**{name: b"old"})
            (self.a / name).chmod(0o755)
            self.b.write(name, b"new")
            self.assertEqual(self.settle(*order)[name], b"new")
            self.assertTrue((self.a / name).stat().st_mode & (self.b / name).stat().st_mode & 0o100)

    def test_a_short_file_over_a_long_one_leaves_no_tail(self):
        long = Random(1).randbytes(3 * MIB)
        self.share(f=long)
        for size in 2 * MIB + 5, 2 * MIB, 10, 0:
            self.a.write("f", long[:size])
            self.assertEqual(self.settle(), {"f": long[:size]})

    def test_only_the_changed_blocks_of_a_large_file_are_sent(self):
        content = bytearray(Random(1).randbytes(3 * MIB))
        self.share(f=bytes(content))
        for folder, offset, blocks in (self.a, 70_000, 1), (self.b, 3 * MIB - 1, 2):
            content[offset : offset + 1] = b"xy"[:blocks]
            folder.write("f", content)
            folder.sync()
            self.assertEqual(folder.sent, 64 * KIB + blocks - 1)
            other = self.b if folder is self.a else self.a
            other.sync()
            self.assertEqual(other.received, folder.sent)
            self.assertEqual(self.settle(), {"f": content})

    def test_a_large_file_that_was_written_in_place_is_not_patched_by_old_hashes(self):
        content = Random(1).randbytes(2 * MIB)
        self.share(f=content)
        client = self.sim.client()
        file = self.sim.run(client.open("/shared/f", "r+"))
        self.sim.run(file.pwrite(b"new", 0))
        self.sim.run(file.close())
        self.sim.run(client.checksum("/shared/f"))
        self.assertEqual(self.settle(), {"f": b"new" + content[3:]})

    def test_equal_content_is_not_sent_again(self):
        self.share(f=b"same")
        self.a.write("new", b"same")
        self.a.rename("new", "f")
        self.a.sync()
        self.assertEqual(self.a.sent, 0)

    def test_the_same_change_on_both_sides_is_no_conflict(self):
        self.share(f=b"old")
        for folder in self.a, self.b:
            folder.write("f", b"new")
            folder.write("d/g", b"made")
        self.assertEqual(self.settle(), {"f": b"new", "d": FOLDER, "d/g": b"made"})

    def test_different_changes_give_one_listed_copy_whatever_the_times(self):
        self.share(f=b"old")
        self.a.write("f", b"first")
        os.utime(self.a / "f", (1, 1))
        self.b.write("f", b"second")
        self.assertEqual(without_copies(self.settle()), ({"f": b"first"}, [b"second"]))
        (conflict,) = self.sim.run(self.sim.client().conflicts())
        self.assertEqual((conflict.original, conflict.client), ("/shared/f", "b"))

    def test_contents_with_one_size_time_and_crc_are_told_apart(self):
        one, other = (it + crc32c(it).to_bytes(4, "little") for it in (b"one", b"two"))
        self.assertEqual(crc32c(one), crc32c(other))
        for folder, content in (self.a, one), (self.b, other):
            folder.write("f", content)
            os.utime(folder / "f", (1, 1))
        self.assertEqual(without_copies(self.settle()), ({"f": one}, [other]))

    def test_storing_the_old_content_again_is_no_conflict(self):
        self.share(f=b"old")
        self.sim.run(self.sim.client().store("/shared/f", b"old"))
        self.a.write("f", b"new")
        self.assertEqual(self.settle(), {"f": b"new"})

    def test_links_change_and_conflict_like_files(self):
        self.share(f=b"file")
        for name in "changed", "fought":
            (self.a / name).symlink_to("old")
        self.settle()
        for folder, name in (
            (self.a, "changed"),
            (self.a, "fought"),
            (self.b, "fought"),
            (self.b, "f"),
        ):
            folder.delete(name)
            (folder / name).symlink_to(folder.name)
        expected = {"changed": ("a",), "fought": ("a",), "f": ("b",)}
        self.assertEqual(without_copies(self.settle()), (expected, [("b",)]))
        self.assertEqual(len(self.sim.run(self.sim.client().conflicts())), 1)
        self.a.delete("f")
        self.a.write("f", b"again")
        self.assertEqual(self.settle()["f"], b"again")

    def test_names_are_kept_byte_for_byte(self):
        names = [unicodedata.normalize(form, "é.txt") for form in ("NFC", "NFD")]
        names += [os.fsdecode(b"\xff\xfe"), "new\nline", "x" * 255, "Case", "case"]
        for name in names:
            self.a.write(name, os.fsencode(name))
        self.assertEqual(self.settle(), {name: os.fsencode(name) for name in names})


class DeletionTests(SyncTestCase):
    def cluster_options(self):
        return super().cluster_options() | {"tombstone_lifetime": 50.0}

    def test_a_deleted_file_stays_gone_across_a_restart_and_is_kept(self):
        self.share(f=b"data", g=b"stays")
        self.a.delete("f")
        self.a.sync()
        for node in *self.sim.metas, *self.sim.data:
            self.sim.restart(node)
        self.assertEqual(self.settle(self.b, self.a), {"g": b"stays"})
        self.assertEqual(self.b.kept(), [b"data"])

    def test_a_file_that_was_replaced_and_then_deleted_or_moved_goes_too(self):
        self.share(stored=b"old", renamed_over=b"old", moved=b"old", other=b"other")
        client = self.sim.client()
        self.sim.run(client.store("/shared/stored", b"new"))
        self.sim.run(client.rename("/shared/other", "/shared/renamed_over"))
        self.sim.run(client.store("/shared/moved", b"new"))
        for name in ("stored", "renamed_over"):
            self.sim.run(client.delete(f"/shared/{name}"))
        self.sim.run(client.rename("/shared/moved", "/shared/there"))
        self.assertEqual(self.settle(), {"there": b"new"})

    def test_it_stays_gone_after_its_tombstone_has_expired(self):
        self.share(d__f=b"data", g=b"stays")
        self.a.delete("d")
        self.a.sync()
        self.b.write("new", b"made meanwhile")
        self.sim.advance(120)
        self.assertEqual(self.settle(self.b, self.a), {"g": b"stays", "new": b"made meanwhile"})

    def test_an_edit_that_keeps_size_and_time_survives_a_deletion(self):
        for name, order in ("f", (self.a, self.b)), ("g", (self.b, self.a)):
            self.a.write(name, b"old")
            self.a.sync()
            self.b.sync()
            rewrite_unnoticeably(self.b / name, b"new")
            self.a.delete(name)
            self.assertEqual(self.settle(*order)[name], b"new")

    def test_a_deleted_folder_stays_with_only_what_is_new_or_changed(self):
        for top, order in ("x", (self.a, self.b)), ("y", (self.b, self.a)):
            for name in "old", "s/changed", "s/old", "t/old":
                self.a.write(f"{top}/{name}", b"old")
            self.settle()
            self.a.delete(top)
            self.b.write(f"{top}/s/changed", b"changed")
            self.b.write(f"{top}/u/new", b"new")
            left = {path[1:] for path in self.settle(*order) if path.startswith(top)}
            self.assertEqual(left, {"", "/s", "/s/changed", "/u", "/u/new"})

    def test_a_swap_file_does_not_bring_its_folder_back(self):
        self.share(d__f=b"data")
        self.b.write("d/.f.swp", b"swap")
        self.a.delete("d")
        for folder in self.a, self.b, self.b, self.a:
            folder.sync()
        self.assertEqual((self.a.tree(), self.b.tree()), ({}, {"d": FOLDER, "d/.f.swp": b"swap"}))

    def test_files_and_folders_replace_each_other(self):
        self.share(file=b"file", folder__inner=b"inner")
        self.a.delete("file")
        self.a.delete("folder")
        self.a.write("file/inner", b"1")
        self.a.write("folder", b"2")
        self.assertEqual(self.settle(), {"file": FOLDER, "file/inner": b"1", "folder": b"2"})

    def test_a_file_against_a_folder_loses_neither(self):
        for number, order in enumerate([(self.a, self.b), (self.b, self.a)]):
            self.share(**{f"file{number}": b"old", f"folder{number}__f": b"old"})
            wanted = {b"%d %d" % (number, it) for it in range(6)}
            contents = iter(wanted)
            self.a.delete(f"file{number}")
            self.a.delete(f"folder{number}")
            for path in f"file{number}/f", f"folder{number}", f"new{number}":
                self.a.write(path, next(contents))
            for path in f"file{number}", f"folder{number}/f", f"new{number}/f":
                self.b.write(path, next(contents))
            self.assertLessEqual(wanted, set(self.settle(*order).values()))
            self.assertEqual(len(self.sim.run(self.sim.client().conflicts())), 3 * (number + 1))

    def test_kept_files_expire(self):
        self.share(f=b"1")
        for content in b"2", b"3":
            self.a.write("f", content)
            self.settle()
        self.b.machine.wall_offset_ns = 86000 * 10**9
        self.b.sync()
        self.assertEqual(sorted(self.b.kept()), [b"1", b"2"])
        self.b.machine.wall_offset_ns = 2 * 86400 * 10**9
        self.b.sync()
        self.assertEqual(self.b.kept(), [])


class RenameTests(SyncTestCase):
    def settle_without_data(self):
        for folder in self.a, self.b:
            folder.sync()
            self.assertEqual((folder.sent, folder.received), (0, 0))
        return self.settle()

    def test_a_renamed_folder_moves_no_data(self):
        self.share(d__f=b"1", d__s__g=b"2", e__h=b"3")
        self.a.rename("d/s", "t")
        self.a.rename("d", "t/new/d")
        self.a.rename("e", "d")
        (self.a / "e").mkdir()
        before = self.a.tree()
        self.assertEqual(self.settle_without_data(), before)

    def test_a_chain_of_renames_moves_no_data(self):
        self.share(one=b"1", two=b"2")
        self.a.rename("two", "three")
        self.a.rename("one", "two")
        self.assertEqual(self.settle_without_data(), {"two": b"1", "three": b"2"})

    def test_names_that_are_swapped(self):
        self.share(one=b"1", two=b"2", d__f=b"3", e__g=b"4")
        for one, other in ("one", "two"), ("d", "e"):
            for old, new in (one, "spare"), (other, one), ("spare", other):
                self.a.rename(old, new)
        before = self.a.tree()
        self.assertEqual(self.settle(), before)

    def test_a_rename_and_a_change_both_apply(self):
        for order in (self.a, self.b), (self.b, self.a):
            self.share(f=b"old", d__g=b"old")
            self.a.rename("f", "moved/f")
            self.a.rename("d", "moved/d")
            for path in "f", "d/g", "d/new":
                self.b.write(path, b"new")
            files = {path: it for path, it in self.settle(*order).items() if it != FOLDER}
            self.assertEqual(files, dict.fromkeys(["moved/f", "moved/d/g", "moved/d/new"], b"new"))
            self.a.delete("moved")

    def test_of_two_renames_the_remote_one_stands(self):
        self.share(f=b"1", d__g=b"2")
        for folder in self.a, self.b:
            folder.rename("f", f"f-{folder.name}")
            folder.rename("d", f"d-{folder.name}")
        self.assertEqual(self.settle_without_data(), {"f-a": b"1", "d-a": FOLDER, "d-a/g": b"2"})

    def test_a_renamed_file_survives_a_deletion(self):
        self.share(f=b"1", g=b"2")
        self.a.rename("f", "f2")
        self.b.delete("f")
        self.b.rename("g", "g2")
        self.a.delete("g")
        self.assertEqual(self.settle(), {"f2": b"1", "g2": b"2"})

    def test_folders_moved_into_each_other_lose_nothing(self):
        self.share(d__f=b"1", e__g=b"2")
        self.a.rename("d", "e/d")
        self.b.rename("e", "d/e")
        self.assertEqual(set(self.settle().values()), {FOLDER, b"1", b"2"})

    def test_a_save_that_keeps_a_backup_is_one_new_version(self):
        self.share(f=b"old")
        self.a.rename("f", "f.bak")
        self.a.write("f", b"new")
        self.assertEqual(sorted(self.a.sync()), ["sent f", "sent f.bak"])

    def test_a_remote_folder_that_changed_while_it_was_elsewhere(self):
        self.share(d__f=b"1", d__g=b"2")
        client = self.sim.client()
        self.sim.run(client.rename("/shared/d", "/away"))
        self.sim.run(client.delete("/away/f"))
        self.sim.run(client.rename("/away", "/shared/d"))
        self.assertEqual(self.settle(), {"d": FOLDER, "d/g": b"2"})

    def test_a_copy_of_the_whole_folder_carries_on_without_sending(self):
        self.share(d__f=b"1")
        shutil.copytree(self.a.top, self.home / "copy")
        self.a.top = self.home / "copy"
        self.assertEqual(self.a.sync(), [])

    def test_a_copy_that_was_cut_short_takes_nothing_from_the_cluster(self):
        self.share(d__f=b"1", cut=b"whole", lacking=b"2", edited=b"3")
        shutil.copytree(self.a.top, self.home / "copy", ignore=lambda *_: ["d", "lacking"])
        self.a.top = self.home / "copy"
        self.a.write("cut", b"wh")
        self.a.write("edited", b"33")
        self.a.sync()
        self.assertIn("4 paths missing or shorter", self.a.notes[0])
        found = self.settle()
        [copy] = [path for path in found if path.startswith("cut.conflict")]
        whole = {"d": FOLDER, "d/f": b"1", "cut": b"whole", "lacking": b"2", "edited": b"33"}
        self.assertEqual(found, whole | {copy: b"wh"})
        self.a.delete("lacking")
        self.assertNotIn("lacking", self.settle())


class IgnoreTests(SyncTestCase):
    def test_ignored_files_are_left_alone_on_both_sides(self):
        self.share(**{"build__old": b"old", "keep": b""})
        self.a.write(".pfsignore", "build/\r\n*.o\r\n!main.o\r\n".encode("utf-16"))
        self.settle()
        for path in "x.o", "main.o", "build/new", ".keep.swp", "keep~":
            self.a.write(path, b"new")
        self.a.delete("build/old")
        self.assertEqual(self.a.sync(), ["sent main.o"])
        self.assertEqual(self.b.sync(), ["received main.o"])
        self.a.delete(".pfsignore")
        self.a.sync()
        self.assertLessEqual({"build/old", "build/new", "x.o"}, set(self.a.tree()))
