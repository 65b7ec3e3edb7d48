"""Lost, stale and surplus copies."""

from pfs.client.volume import StoreOptions
from pfs.core.errors import Invalid
from pfs.core.inode import ROOT
from pfs.wire.metadata.admin import Drain, SetCopies
from pfs.wire.metadata.names import Ownership
from tests.simulation.copies_rig import CopiesTestCase, content


class Rebuilding(CopiesTestCase):
    def test_two_servers_can_be_lost_one_after_the_other(self):
        sim = self.start(data_servers=4)
        files = {f"/{size}": self.store(f"/{size}", size) for size in (0, 1, 1024, 5000, 70_000)}
        for victim in ("data-1", "data-2"):
            sim.destroy(victim)
            self.until_status(lambda it: it.repair.under_replicated)
            self.until_status(lambda it: not it.repair.under_replicated)
        self.assertEqual({path: self.fetch(path) for path in files}, files)

    def test_health_turns_false_at_once_and_nothing_moves_before_repair_after(self):
        sim = self.start()
        self.store("/a")
        self.until_healthy()
        recipe = self.inode("/a").recipe
        sim.stop("data-1")
        sim.advance(0.1)
        status = sim.status()
        self.assertEqual((status.healthy, status.repair.under_replicated), (False, 1))
        sim.advance(15)
        sim.restart("data-1")
        self.assertEqual(self.until_healthy().repair.repaired_bytes, 0)
        self.assertEqual(self.inode("/a").recipe, recipe)

    def test_a_server_that_returns_is_sent_only_what_it_missed(self):
        sim = self.start(data_servers=2, repair_rate=16384)
        data = bytearray(self.store("/a", 200_000))
        sim.crash("data-1")
        file = sim.run(self.client.open("/a", "r+"))
        data[70_000:70_003] = b"new"
        sim.run(file.pwrite(b"new", 70_000))
        sim.run(file.close())
        sim.restart("data-1")
        self.assertEqual(self.until_healthy().repair.repaired_bytes, 4096)
        self.assert_each_copy_is("/a", data)

    def test_a_stale_copy_that_missed_a_truncation_keeps_no_tail(self):
        sim = self.start(data_servers=2)
        self.store("/a", 20_000)
        sim.crash("data-1")
        file = sim.run(self.client.open("/a", "w"))
        sim.run(file.pwrite(content(3000), 0))
        sim.run(file.truncate(30_000))
        sim.run(file.close())
        sim.restart("data-1")
        self.until_healthy()
        self.assert_each_copy_is("/a", content(3000).ljust(30_000, b"\0"))

    def test_a_replaced_disk_is_refilled_at_once_and_the_old_one_forgotten(self):
        sim = self.start(data_servers=2, repair_after=1000.0)
        data = self.store("/a")
        sim.destroy("data-1")
        sim.restart("data-1")
        self.until_status(lambda it: it.repair.repaired_files and it.healthy, 20)
        self.assertEqual(sorted(self.states()), [("data-1", "up"), ("data-2", "up")])
        self.assert_each_copy_is("/a", data)

    def test_a_server_that_returns_too_late_is_emptied(self):
        sim = self.start()
        data = self.store("/a")
        sim.crash("data-1")
        self.until_status(lambda it: it.repair.repaired_files)
        sim.restart("data-1")
        self.until_healthy()
        self.assert_each_copy_is("/a", data)
        self.assertEqual(sim.slots("data-1"), [])

    def test_a_full_server_is_passed_over(self):
        sim = self.start(copies=1)
        data = self.store("/a", stripe_width=1)
        full, roomy = (it.name for it in sim.data if it.name not in self.holders("/a"))
        sim.fill(full)
        self.set_copies("/a", 2)
        self.until_healthy()
        self.assertIn(roomy, self.holders("/a"))
        self.assertEqual(self.fetch("/a"), data)

    def test_repair_keeps_to_its_rate(self):
        sim = self.start(copies=1, repair_rate=10_000)
        self.store("/a", 100_000)
        began = sim.world.time
        self.set_copies("/a", 2)
        self.until_healthy()
        self.assertTrue(9 < sim.world.time - began < 13, sim.world.time - began)

    def test_a_metadata_restart_does_not_lose_a_large_files_progress(self):
        sim = self.start(copies=1, data_servers=2, repair_rate=10_000)
        data = self.store("/a", 200_000)
        self.set_copies("/a", 2)
        self.until_status(lambda it: it.repair.repaired_bytes > 150_000)
        sim.restart("meta-1")
        self.assertLess(self.until_healthy().repair.repaired_bytes, 60_000)
        self.assert_each_copy_is("/a", data)

    def test_writes_and_truncations_during_a_rebuild_reach_the_new_copy(self):
        sim = self.start(copies=1, repair_rate=8192)
        data = bytearray(self.store("/a", 90_000))
        file = sim.run(self.client.open("/a", "r+"))
        self.set_copies("/a", 2)
        random, turn = sim.world.random, 0
        while not sim.status().healthy:
            turn += 1
            offset, piece = random.randrange(len(data) - 700), content(700, turn)
            data[offset : offset + 700] = piece
            sim.run(file.pwrite(piece, offset))
            if turn % 20 == 0:
                del data[-3000:]
                sim.run(file.truncate(len(data)))
            sim.advance(0.1)
        sim.run(file.close())
        self.assertTrue(20 < turn < 200, turn)
        self.assert_each_copy_is("/a", data)

    def test_a_clone_made_during_a_drain_has_all_its_bytes(self):
        sim = self.start(copies=1)
        data = self.store("/base", 6000)
        volume, base = sim.node(self.client).volume, self.inode("/base")
        options = StoreOptions(Ownership(0, 0), base=base)
        draft = sim.run(volume.begin_store(ROOT, b"clone", options))
        sim.ask(Drain("data-1"))
        self.until_status(lambda _: ("data-1", "drained") in self.states())
        sim.run(draft.write(0, b"new"))
        sim.run(draft.finish())
        self.assert_each_copy_is("/clone", b"new" + data[3:])

    def test_a_paused_writer_is_not_evicted_for_a_repair(self):
        sim = self.start(copies=1)
        self.store("/a")
        writer = sim.client()
        file = sim.run(writer.open("/a", "r+"))
        number = self.inode("/a").id
        sim.run(file.pwrite(b"unsent", 0))
        sim.pause(writer)
        sim.advance(3)
        sim.ask(SetCopies(number, 2))
        sim.advance(5)
        sim.resume(writer)
        self.until_healthy()
        sim.run(file.close())
        self.assertEqual((self.meta.sessions.evictions, self.fetch("/a")[:6]), (0, b"unsent"))

    def test_deleting_frees_the_space_on_a_server_that_was_down(self):
        sim = self.start()
        self.store("/a")
        sim.crash("data-1")
        sim.run(self.client.delete("/a"))
        sim.restart("meta-1")
        sim.advance(5)
        self.assertNotEqual(sim.slots("data-1"), [])
        sim.restart("data-1")
        sim.until(lambda: not any(map(sim.slots, sim.data)), 20)


class Counting(CopiesTestCase):
    def test_copies_can_be_raised_and_lowered(self):
        self.start(copies=1)
        data = self.store("/a")
        for count in (3, 2, 1):
            self.set_copies("/a", count)
            self.until_healthy()
            self.assertEqual(len(self.holders("/a")), count)
            self.assert_each_copy_is("/a", data)

    def test_holes_take_no_room_and_get_all_their_copies_when_written(self):
        sim = self.start(copies=1)
        data = self.store("/a", 10)
        file = sim.run(self.client.open("/a", "r+"))
        self.set_copies("/a", 2)
        self.until_healthy()
        self.assertEqual(sum(len(sim.slots(node)) for node in sim.data), 2)
        sim.run(file.pwrite(content(5000), 10))
        sim.run(file.close())
        self.assert_each_copy_is("/a", data + content(5000))

    def test_more_copies_than_servers_are_refused(self):
        self.start()
        self.store("/a")
        error = self.assertRaises(Invalid, self.set_copies, "/a", 4)
        self.assertIn("there are 3 data servers", error.message)

    def test_one_copy_on_several_hosts_is_warned_of(self):
        (warning,) = self.start(copies=1).status().warnings
        self.assertIn("3 hosts with one copy", warning)
