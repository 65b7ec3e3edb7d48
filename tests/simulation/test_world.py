"""The simulated machines really do what the schedules count on."""

import gc
from random import Random

from twisted.logger import Logger

from pfs.core.errors import Damaged
from pfs.runtime.waiting import Tasks, sleep
from tests.simulation.cluster import SimCluster, SimTestCase
from tests.simulation.disk import SimDisk


class Processes(SimTestCase):
    def test_a_killed_process_runs_nothing_more(self):
        cluster, ran = self.cluster(), []
        process = cluster.node("data-1").process

        async def work():
            try:
                await sleep(process, 1)
            finally:
                ran.append("finally")

        Tasks().spawn(work())
        process.worker("disk").run(lambda: ran.append("job"))
        cluster.crash("data-1")
        cluster.advance(5)
        gc.collect()
        self.assertEqual(ran, [])

    def test_a_paused_process_catches_up(self):
        cluster = self.cluster()
        slept = sleep(cluster.node("data-1").process, 1)
        cluster.pause("data-1")
        cluster.advance(5)
        self.assertNoResult(slept)
        cluster.resume("data-1")
        cluster.advance(0.001)
        self.successResultOf(slept)

    def test_a_logged_error_fails_the_test(self):
        with self.assertRaisesRegex(AssertionError, "broken"), SimCluster():
            Logger().error("broken")


class Network(SimTestCase):
    def test_a_one_way_partition_holds_back_only_the_answers(self):
        cluster = self.cluster()
        cut_off, other = cluster.client(), cluster.client()
        cluster.partition("meta-1", cut_off, one_way=True)
        made = cut_off.mkdir("/made")
        cluster.advance(1)
        self.assertNoResult(made)
        self.assertEqual(cluster.run(other.listdir("/")), ["made"])
        cluster.heal()
        cluster.run(made)


class Disks(SimTestCase):
    def test_a_power_loss_keeps_what_was_synced_and_may_drop_or_tear_the_rest(self):
        contents, names = set(), set()
        for seed in range(100):
            disk = SimDisk("disk", Random(seed))
            file = disk.open("synced", create=True)
            disk.write(file, 0, b"a" * 4000)
            disk.sync(file)
            disk.sync_directory("")
            disk.write(file, 1, b"b" * 3999)
            disk.open("new", create=True)
            disk.lose_power()
            content = disk.content("synced")
            self.assertEqual((len(content), content[:1]), (4000, b"a"))
            contents.add(bytes(sorted(set(content[1:]))))
            names.add(tuple(sorted(disk.files())))
        self.assertEqual(contents, {b"a", b"b", b"ab"})
        self.assertEqual(names, {("synced",), ("new", "synced")})

    def test_a_flipped_bit_is_met_by_a_read(self):
        cluster = self.cluster(data_servers=1)
        cluster.run(cluster.client().store("/file", b"abc"))
        cluster.corrupt("data-1")
        self.assertRaises(Damaged, cluster.run, cluster.client().fetch("/file"))
