"""Servers that join, are drained, or are given up."""

from functools import partial

from twisted.internet.defer import ensureDeferred

from pfs.core.errors import Invalid, NotFound
from pfs.runtime.waiting import gather, sleep
from pfs.wire.metadata.admin import Drain
from tests.simulation.copies_rig import CopiesTestCase


class Draining(CopiesTestCase):
    def drain(self, name):
        self.sim.ask(Drain(name))
        self.until_status(lambda _: (name, "drained") in self.states())

    def test_a_drain_works_with_one_copy_and_a_width_above_the_servers_left(self):
        sim = self.start(copies=1, stripe_width=3)
        files = {f"/{size}": self.store(f"/{size}", size) for size in (0, 10, 2000, 50_000)}
        self.drain("data-1")
        self.assertEqual(sim.slots("data-1"), [])
        self.assertTrue(sim.status().healthy)
        sim.destroy("data-1")
        self.until_status(lambda it: it.healthy and len(it.servers) == 2)
        files["/new"] = self.store("/new")
        self.assertEqual({path: self.fetch(path) for path in files}, files)

    def test_a_server_can_join_and_take_over_from_another(self):
        sim = self.start(data_servers=2)
        data = self.store("/a")
        sim.add_data_server()
        self.until_status(lambda it: it.healthy and len(it.servers) == 3)
        self.drain("data-1")
        self.assertEqual(sorted(self.holders("/a")), ["data-2", "data-3"])
        self.assert_each_copy_is("/a", data)

    def test_an_open_file_without_a_name_is_moved_too(self):
        sim = self.start(copies=1)
        sim.run(self.client.create("/a"))
        file = sim.run(self.client.open("/a", "r+"))
        sim.run(file.pwrite(b"x" * 5000, 0))
        sim.run(self.client.delete("/a"))
        self.drain("data-1")
        sim.destroy("data-1")
        sim.run(file.pwrite(b"y" * 5000, 1))
        sim.run(file.fsync())
        self.assertEqual(sim.run(file.pread(3, 0)).data, b"xyy")

    def test_a_drain_that_would_leave_too_few_servers_is_refused(self):
        sim = self.start()
        self.store("/precious", copies=3)
        self.assertIn("/precious has 3", self.assertRaises(Invalid, self.drain, "data-1").message)
        self.set_copies("/precious", 2)
        self.drain("data-1")
        self.assertIn("get 2 copies", self.assertRaises(Invalid, self.drain, "data-2").message)
        self.assertRaises(NotFound, sim.ask, Drain("data-9"))

    def test_of_two_drains_at_once_the_second_counts_without_the_first(self):
        sim = self.start()
        volume = sim.node(sim.client("second-admin")).volume
        first, second = (ensureDeferred(volume.ask(Drain(it))) for it in ("data-1", "data-2"))
        self.assertIn("get 2 copies", self.assertRaises(Invalid, sim.run, second).message)
        sim.run(first)

    def test_of_a_drain_and_a_create_that_needs_the_server_one_is_refused(self):
        sim = self.start()
        volume = sim.node(sim.client("second-admin")).volume

        async def succeeds(work, seconds):
            await sleep(volume.runtime, seconds)
            try:
                await work()
            except Invalid:
                return False
            return True

        for step in range(-10, 40):
            drain = succeeds(partial(volume.ask, Drain("data-1")), 0.001)
            create = succeeds(partial(self.client.create, "/a", copies=3), 0.001 + step * 0.0001)
            drained, created = sim.run(gather([drain, create]))
            self.assertNotEqual(drained, created, step)
            sim.run(self.client.delete("/a") if created else volume.ask(Drain("data-1", "cancel")))
            sim.advance(1)

    def test_the_last_server_is_not_drained(self):
        self.start(copies=1, data_servers=1)
        self.assertIn("the last", self.assertRaises(Invalid, self.drain, "data-1").message)

    def test_a_drain_outlasts_restarts_and_can_be_undone(self):
        sim = self.start(copies=1, repair_rate=4096)
        data = self.store("/a", 60_000)
        sim.ask(Drain("data-1"))
        sim.advance(2)
        sim.restart("meta-1")
        self.assertIn(("data-1", "draining"), self.states())
        self.until_status(lambda _: ("data-1", "drained") in self.states())
        sim.stop("data-1")
        self.until_status(lambda it: len(it.servers) == 2)
        sim.restart("meta-1")
        sim.restart("data-1")
        self.until_status(lambda _: ("data-1", "drained") in self.states())
        sim.ask(Drain("data-1", "cancel"))
        self.until_healthy()
        self.store("/b")
        self.assertNotEqual(sim.slots("data-1"), [])
        self.assertEqual(self.fetch("/a"), data)

    def test_a_server_that_was_drained_while_down_is_emptied_when_it_returns(self):
        sim = self.start()
        self.store("/a")
        sim.crash("data-1")
        sim.ask(Drain("data-1"))
        self.until_status(lambda it: len(it.servers) == 2)
        sim.restart("data-1")
        self.until_status(lambda _: ("data-1", "drained") in self.states())
        self.assertEqual(sim.slots("data-1"), [])

    def test_giving_a_server_up_makes_the_cluster_healthy_again(self):
        sim = self.start(repair_after=1000.0)
        data = self.store("/a")
        self.assertRaises(Invalid, sim.ask, Drain("data-1", "lost"))
        sim.destroy("data-1")
        self.until_status(lambda it: not it.healthy)
        sim.ask(Drain("data-1", "lost"))
        self.assertEqual(len(self.until_healthy(20).servers), 2)
        self.assert_each_copy_is("/a", data)

    def test_the_last_copy_on_a_lost_server_is_kept_for_its_return(self):
        sim = self.start(copies=1)
        data = self.store("/a")
        sim.stop("data-1")
        self.until_status(lambda it: not it.healthy)
        sim.ask(Drain("data-1", "lost"))
        sim.advance(60)
        self.assertEqual(sim.status().repair.unreadable_paths, (b"/a",))
        self.assertIn(("data-1", "lost"), self.states())
        sim.restart("data-1")
        self.until_healthy()
        self.assertEqual(self.fetch("/a"), data)
