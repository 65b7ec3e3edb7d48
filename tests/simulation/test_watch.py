"""`client.watch`."""

import pfs
from pfs.core.errors import CursorExpired
from tests.simulation.cluster import SimTestCase


class WatchTests(SimTestCase):
    def setUp(self):
        self.sim = self.cluster(data_servers=1, tombstone_lifetime=50.0)
        self.reader, self.writer = self.sim.client(), self.sim.client()
        self.sim.run(self.writer.mkdir("/d"))
        self.watch = self.sim.run(self.reader.watch("/d"))

    def next(self, watch=None):
        change = self.sim.run((watch or self.watch).next(timeout=30))
        return change.path, change.stat and change.stat.size

    def test_changes_below_the_path_come_in_order(self):
        self.sim.run(self.writer.store("/elsewhere", b""))
        self.sim.run(self.writer.store("/d/f", b"abc"))
        self.assertEqual(self.next(), ("/d/f", 3))
        self.sim.run(self.writer.rename("/d/f", "/d/g"))
        self.assertEqual([self.next(), self.next()], [("/d/f", None), ("/d/g", 3)])
        file = self.sim.run(self.writer.open("/d/g", "a"))
        self.sim.run(file.append(b"d"))
        self.sim.run(file.close())
        self.assertEqual(self.next(), ("/d/g", 4))
        self.assertRaises(pfs.PFSError, self.next)

    def test_a_waiting_watch_asks_nothing_and_outlives_a_restart(self):
        waiting = self.watch.next()
        self.sim.advance(1)
        counters = self.sim.node(self.reader).volume.counters
        asked = counters.metadata_requests
        self.sim.advance(100)
        self.assertEqual(counters.metadata_requests, asked)
        self.sim.restart("meta-1")
        self.sim.run(self.writer.store("/d/f", b""))
        self.assertEqual(self.sim.run(waiting).path, "/d/f")

    def test_a_cursor_carries_on_until_its_tombstones_expire(self):
        cursor = self.watch.cursor
        self.sim.run(self.writer.store("/d/f", b""))
        self.sim.run(self.writer.delete("/d/f"))
        self.sim.restart("meta-1")
        self.assertEqual(self.next(self.sim.run(self.reader.watch("/d", cursor))), ("/d/f", None))
        self.sim.advance(120)
        self.assertRaises(CursorExpired, self.next, self.sim.run(self.reader.watch("/d", cursor)))
