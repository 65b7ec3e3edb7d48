"""Bad blocks and missing slots."""

from pfs.core.errors import Damaged, Missing
from pfs.wire.metadata.admin import Drain
from pfs.wire.metadata.servers import ReportDamage
from tests.simulation.copies_rig import CopiesTestCase, content

SCRUBBING = {"scrub_interval": 5.0}


class WithAnotherCopy(CopiesTestCase):
    def test_a_flipped_bit_is_served_from_the_other_copy_and_mended(self):
        sim = self.start()
        data = self.store("/a", stripe_width=1)
        recipe = self.inode("/a").recipe
        sim.corrupt(self.holders("/a")[0], offset=700)
        self.assertEqual([self.fetch("/a") for _ in range(4)], [data] * 4)
        self.assertEqual(self.until_healthy().repair.repaired_bytes, 512)
        self.assertEqual(self.inode("/a").recipe, recipe)
        self.assert_each_copy_is("/a", data)

    def test_the_scrub_finds_what_nobody_reads(self):
        sim = self.start(data_settings=SCRUBBING)
        data = self.store("/a", stripe_width=1)
        sim.corrupt(self.holders("/a")[1], offset=9999)
        self.until_status(lambda it: it.repair.repaired_files and it.healthy)
        self.assert_each_copy_is("/a", data)

    def test_two_copies_with_different_bad_blocks_mend_each_other(self):
        sim = self.start(data_settings=SCRUBBING)
        data = self.store("/a", stripe_width=1)
        for number, name in enumerate(self.holders("/a")):
            for block in range(number, 8, 2):
                sim.corrupt(name, offset=512 * block)
        self.until_status(lambda it: it.repair.repaired_bytes >= 8 * 512 and it.healthy)
        self.assert_each_copy_is("/a", data)

    def test_a_rebuild_takes_each_block_from_a_copy_that_has_it(self):
        sim = self.start()
        data = self.store("/a", stripe_width=1)
        for number, name in enumerate(self.holders("/a")):
            sim.corrupt(name, offset=512 * number)
        self.set_copies("/a", 3)
        self.until_healthy()
        self.assert_each_copy_is("/a", data)

    def test_a_stale_copy_saves_a_block_that_the_good_one_has_lost(self):
        sim = self.start(data_servers=2)
        data = self.store("/a", stripe_width=1)
        sim.crash("data-1")
        file = sim.run(self.client.open("/a", "r+"))
        sim.run(file.pwrite(b"new", 0))
        sim.run(file.close())
        sim.advance(10)
        sim.corrupt("data-2", offset=5000)
        sim.restart("data-1")
        self.until_healthy()
        self.assert_each_copy_is("/a", b"new" + data[3:])

    def test_a_stale_copy_is_not_wiped_when_the_good_one_is_gone(self):
        sim = self.start(data_servers=2)
        self.store("/a", stripe_width=1)
        path = self.key("/a").path
        sim.crash("data-1")
        file = sim.run(self.client.open("/a", "r+"))
        sim.run(file.pwrite(b"new", 0))
        sim.run(file.close())
        sim.stop("data-2")
        sim.node("data-2").disk.flip_bit(path, 20)
        old = sim.node("data-1").disk.content(path)
        sim.restart("data-2")
        sim.restart("data-1")
        sim.advance(60)
        self.assertEqual(sim.status().repair.unreadable_paths, (b"/a",))
        self.assertEqual(sim.node("data-1").disk.content(path), old)

    def test_a_copy_is_not_dropped_in_favour_of_a_silently_damaged_one(self):
        sim = self.start()
        data = self.store("/a", stripe_width=1)
        for number, name in enumerate(self.holders("/a")):
            sim.corrupt(name, offset=512 * number)
        self.set_copies("/a", 1)
        self.until_healthy()
        self.assert_each_copy_is("/a", data)

    def test_a_missing_slot_is_rebuilt(self):
        self.start()
        data = self.store("/a", stripe_width=1)
        self.remove_slot(self.holders("/a")[0], "/a")
        self.assertEqual([self.fetch("/a") for _ in range(4)], [data] * 4)
        self.assertEqual(self.until_healthy().repair.repaired_files, 1)
        self.assert_each_copy_is("/a", data)

    def test_a_false_report_changes_nothing(self):
        sim = self.start()
        self.store("/a")
        before = self.inode("/a")
        server = before.recipe.slots[0][0]
        for slot, holder, offset in (
            (0, server, 0),
            (0, server, 1 << 60),
            (9, server, 0),
            (0, 9, 0),
        ):
            sim.ask(ReportDamage(before.id, slot, holder, offset, offset))
        sim.ask(ReportDamage(12345, 0, server, 0, 0))
        self.until_healthy()
        self.assertEqual(self.inode("/a"), before)


class WithOneCopy(CopiesTestCase):
    def setUp(self):
        self.start(copies=1)
        self.store("/a", stripe_width=1)
        (self.holder,) = self.holders("/a")

    def assert_unreadable(self, kind):
        error = self.assertRaises(kind, self.fetch, "/a")
        self.assertIn(self.holder, str(error))
        self.assertEqual(error.filename, "/a")
        status = self.until_status(lambda it: it.repair.unreadable)
        self.assertEqual((status.healthy, status.repair.unreadable_paths), (False, (b"/a",)))

    def test_damage_is_shown_until_the_file_is_rewritten(self):
        self.sim.corrupt(self.holder, offset=3000)
        self.assert_unreadable(Damaged)
        self.sim.restart("meta-1")
        self.sim.advance(60)
        self.assertEqual(self.sim.status().repair.unreadable_paths, (b"/a",))
        file = self.sim.run(self.client.open("/a", "r+"))
        self.sim.run(file.pwrite(content(10_000), 0))
        self.sim.run(file.close())
        self.until_healthy(2)
        self.assertEqual(self.fetch("/a"), content(10_000))

    def test_a_missing_slot_is_shown_until_the_file_is_replaced(self):
        self.remove_slot(self.holder, "/a")
        self.assert_unreadable(Missing)
        self.sim.advance(60)
        self.store("/a")
        self.until_healthy(2)

    def test_an_empty_disk_is_shown_until_its_files_are_deleted(self):
        self.sim.destroy(self.holder)
        self.sim.run(self.sim.restart(self.holder))
        self.sim.advance(1)
        self.assert_unreadable(Missing)
        self.sim.run(self.client.delete("/a"))
        self.assertEqual(len(self.until_healthy(5).servers), 3)

    def test_an_empty_disk_is_forgotten_when_its_last_file_is_closed(self):
        self.sim.destroy(self.holder)
        self.sim.run(self.sim.restart(self.holder))
        still_open = self.sim.run(self.client.open("/a"))
        self.sim.run(self.client.delete("/a"))
        self.sim.advance(30)
        self.sim.run(still_open.close())
        self.assertEqual(len(self.until_healthy(5).servers), 3)

    def test_a_damaged_file_holds_a_drain_up_and_loses_nothing_more(self):
        self.sim.corrupt(self.holder, offset=3000)
        self.sim.ask(Drain(self.holder))
        self.sim.advance(60)
        status = self.sim.status()
        self.assertIn((self.holder, "draining"), self.states())
        self.assertIn("does not match its checksum", status.repair.obstacle)
        self.assertEqual(status.repair.obstacle.partition(": ")[0], "/a")
        self.assertEqual((status.repair.working, self.holders("/a")), (0, [self.holder]))
        self.sim.run(self.client.delete("/a"))
        self.until_status(lambda _: (self.holder, "drained") in self.states(), 5)
