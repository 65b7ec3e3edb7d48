"""A busy client shares the reactor with its callbacks, however many calls wait."""

from pfs.runtime.waiting import gather
from tests.simulation.cluster import SimTestCase


class TurnTests(SimTestCase):
    def test_those_who_wait_for_a_turn_are_woken_once_and_in_order(self):
        cluster = self.cluster(data_servers=1)
        node = cluster.node(cluster.client())
        link, served, checks = node.volume.meta, [], []
        self.patch(link, "check", checks.append)

        async def work(number):
            await link.until_trusted()
            served.append(number)
            node.machine.uptime += 0.004

        cluster.run(gather(map(work, range(200))))
        self.assertEqual(served, list(range(200)))
        self.assertLess(len(checks), 500)
