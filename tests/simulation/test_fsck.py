"""Each kind of fault that fsck knows is planted, found, and repaired."""

import stat

from msgspec.structs import replace

from pfs.core.inode import ROOT
from pfs.core.recipe import CopyState
from pfs.runtime.waiting import Tasks
from pfs.wire.metadata.admin import Drain
from pfs.wire.metadata.fsck import Check, Cursor
from tests.simulation.copies_rig import CopiesTestCase, content


class Fsck(CopiesTestCase):
    def setUp(self):
        self.start()
        self.sim.run(self.client.mkdir("/d/e", parents=True))
        self.data = self.store("/d/a", stripe_width=1)
        self.a, self.d, self.e = map(self.inode, ("/d/a", "/d", "/d/e"))

    def fsck(self, **options):
        cursor, findings = Cursor(), []
        while cursor:
            page = self.sim.ask(Check(cursor, **options))
            cursor = page.next
            findings += page.findings
        return findings

    def plant(self, change):
        self.sim.run(self.meta.ledger.run(change))

    def sql(self, statement, *parameters):
        self.plant(lambda tx: tx.tables.execute(statement, *parameters))

    def assert_repairs(self, *kinds):
        for _ in range(2):
            found = self.fsck()
            self.assertEqual([(it.kind, it.repaired) for it in found], [(k, False) for k in kinds])
        self.assertEqual({it.repaired for it in self.fsck(repair=True)}, {True})
        self.until_healthy()
        self.sim.advance(1)
        self.assertEqual(self.fsck(), [])
        return found

    def test_a_directory_that_no_path_leads_to_is_an_error_and_no_endless_loop(self):
        self.sql("UPDATE entries SET directory = ? WHERE file = ?", self.e.id, self.d.id)

        def path(tx):
            tx.tables.directory_moved()
            return tx.tables.path(self.e.id, b"x")

        self.assertIn("pfs fsck", str(self.assertRaises(OSError, self.plant, path)))

    def test_nothing_is_found_beside_busy_clients_and_a_drain(self):
        async def churn(client, path):
            for turn in range(1_000_000):
                await client.store(f"{path}-stored", content(3000, turn))
                async with await client.open(path, "w") as file:
                    await file.pwrite(content(4000, turn), turn % 3000)
                    await file.fsync()
                    if turn % 3 == 0:
                        await client.delete(path)
                turns.append(turn)

        tasks, turns = Tasks(), []
        for number in range(3):
            tasks.spawn(churn(self.sim.client(), f"/busy-{number}"))
        self.sim.ask(Drain("data-1"))
        while len(turns) < 60:
            self.assertEqual(self.fsck(repair=True), [])
        tasks.stop()

    def test_a_tree_of_many_pages_is_checked_to_its_end(self):
        for number in range(520):
            self.sim.run(self.client.create(f"/d/e/{number:03}"))
        last = self.inode("/d/e/519")
        self.sql("UPDATE entries SET kind = ? WHERE file = ?", stat.S_IFLNK, last.id)
        self.plant(lambda tx: tx.update(last, links=2))
        found = self.assert_repairs("name", "links")
        self.assertEqual({it.path for it in found}, {b"/d/e/519"})

    def test_a_name_without_a_file(self):
        self.sql("INSERT INTO entries VALUES (?, ?, 9999, ?, 1)", ROOT, b"ghost", stat.S_IFREG)
        self.assertEqual(self.assert_repairs("name")[0].path, b"/ghost")
        self.assertEqual(self.sim.run(self.client.listdir("/")), ["d"])

    def test_a_file_without_a_name_goes_to_lost_and_found(self):
        self.sql("DELETE FROM entries WHERE file = ?", self.a.id)
        self.assert_repairs("links")
        self.assertEqual(self.fetch(f"/lost+found/{self.a.id}"), self.data)

    def test_the_files_of_a_lost_directory_are_kept(self):
        self.plant(lambda tx: tx.tables.delete_inode(self.d.id))
        self.assert_repairs("name", "name", "name")
        self.assertEqual(self.fetch(f"/lost+found/{self.a.id}"), self.data)

    def test_a_loop_of_directories_is_broken(self):
        self.sql("UPDATE entries SET directory = ? WHERE file = ?", self.e.id, self.d.id)
        self.assert_repairs("links", "links", "links")
        self.assertEqual(self.fetch(f"/lost+found/{self.d.id}/a"), self.data)

    def test_a_directory_with_two_names_keeps_its_own(self):
        self.sql("INSERT INTO entries VALUES (?, ?, ?, ?, 1)", ROOT, b"x", self.e.id, stat.S_IFDIR)
        self.assert_repairs("links", "links")
        self.assertEqual(self.sim.run(self.client.listdir("/d")), ["a", "e"])

    def test_a_named_file_without_links_is_not_taken_for_an_orphan(self):
        self.plant(lambda tx: tx.update(self.a, links=0))
        self.assert_repairs("links")
        self.assertEqual(self.fetch("/d/a"), self.data)

    def test_an_orphan_is_freed(self):
        self.sim.stop(self.client)
        self.sql("DELETE FROM entries WHERE file = ?", self.a.id)
        self.plant(lambda tx: tx.update(self.a, links=0))
        self.assert_repairs("orphan")
        self.assertEqual([self.sim.slots(node) for node in self.sim.data], [[], [], []])

    def test_a_leaked_slot_is_deleted(self):
        self.set_copies("/d/a", 3)
        self.until_healthy()

        def forget_a_copy(tx):
            inode = tx.inode(self.a.id)
            recipe = inode.recipe.with_copies(0, inode.recipe.slots[0][:1], None)
            tx.update(inode, recipe=replace(recipe, copies=2))

        self.plant(forget_a_copy)
        self.assert_repairs("leaked")
        self.assert_each_copy_is("/d/a", self.data)

    def test_a_bad_block_is_mended(self):
        holder = self.holders("/d/a")[0]
        self.sim.corrupt(holder, offset=5000)
        self.assertEqual(self.fsck(quick=True), [])
        (found,) = self.assert_repairs("damaged")
        self.assertEqual(found.path, b"/d/a")
        self.assertIn(f"{holder} has 512 damaged bytes, from file offset 4608", found.text)

    def test_a_missing_slot_is_rebuilt(self):
        self.remove_slot(self.holders("/d/a")[0], "/d/a")
        self.assert_repairs("missing")
        self.assert_each_copy_is("/d/a", self.data)

    def test_damage_in_every_copy_is_not_called_repaired(self):
        for holder in self.holders("/d/a"):
            self.sim.corrupt(holder, offset=5000)
        found = self.fsck(repair=True)
        self.assertEqual([(it.kind, it.repaired) for it in found], [("damaged", False)] * 2)
        self.until_status(lambda it: it.repair.unreadable_paths == (b"/d/a",), 5)

    def test_copies_that_differ_are_reported(self):
        first = self.a.recipe.slots[0][0]
        hidden = replace(self.a.recipe.with_copies(0, [first], None), copies=1)
        self.plant(lambda tx: tx.update(self.a, recipe=hidden))
        file = self.sim.run(self.client.open("/d/a", "r+"))
        self.sim.run(file.pwrite(b"only one copy", 0))
        self.sim.run(file.close())
        both = replace(hidden.with_copies(0, [first], CopyState.GOOD), copies=2)
        self.plant(lambda tx: tx.update(tx.inode(self.a.id), recipe=both))
        self.assertEqual([it.kind for it in self.fsck()], ["differing"])

    def test_servers_that_are_down_are_reported(self):
        for holder in self.holders("/d/a"):
            self.sim.stop(holder)
        self.sim.advance(0.1)
        self.assertEqual([it.kind for it in self.fsck()], ["unreachable", "unchecked", "unchecked"])
