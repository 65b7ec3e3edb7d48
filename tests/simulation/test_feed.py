"""What the metadata server keeps for those who follow the change feed."""

from twisted.internet.defer import ensureDeferred

from tests.simulation.cluster import SimTestCase


class Watchers(SimTestCase):
    def test_a_quiet_feed_forgets_clients_that_have_left_and_wakes_those_that_stay(self):
        sim = self.cluster(data_servers=1, lease=2.0, tombstone_lifetime=10.0)
        staying, leaving = sim.node(sim.client()), sim.node(sim.client())
        cursor = sim.run(leaving.volume.events(None, b"/", False)).cursor
        waiting = ensureDeferred(staying.volume.events(cursor, b"/", True))
        sim.stop(leaving)
        sim.advance(20)
        feed = sim.metas[0].program.leader().feed
        self.assertEqual(list(feed._watchers), [staying.volume.meta.session])
        sim.run(sim.client().mkdir("/d"))
        self.assertEqual([it.path for it in sim.run(waiting, 1).events], [b"/d"])
