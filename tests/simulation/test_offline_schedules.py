"""Seeded runs of offline clients, and that their checks can fail."""

from twisted.trial.unittest import SynchronousTestCase

from pfs.client.offline.journal import Journal
from pfs.client.offline.mirror import Mirror
from pfs.core.inode import Condition
from tests.simulation.offline_node import add_offline_client
from tests.simulation.offline_schedule import run_offline_schedule
from tests.simulation.schedule import Schedule, ScheduleFailed


class Schedules(SynchronousTestCase):
    def test_all_converge_and_nothing_promised_is_lost(self):
        stories = [run_offline_schedule(seed) for seed in range(10)]
        self.assertTrue(any(".conflict-" in line for story in stories for line in story))
        self.assertEqual(run_offline_schedule(0), stories[0])

    def test_while_connected_such_clients_are_linearizable(self):
        for seed in range(6):
            schedule = WithOfflineDirectories("calm", seed)
            schedule.run()
            self.assertTrue(schedule.history.operations)

    def fails_with(self, text):
        with self.assertRaises(ScheduleFailed) as caught:
            for seed in range(40):
                run_offline_schedule(seed)
        self.assertRegex(str(caught.exception), text)

    def test_a_conflict_that_makes_no_copy_is_caught(self):
        self.patch(Journal, "split", lambda it, key, inode, *_: it.sent(key, inode, keep=False))
        self.fails_with("lost")

    def test_a_change_that_ignores_its_base_is_caught(self):
        self.patch(Condition, "holds", lambda it, inode: (inode is None) == (not it.version))
        self.fails_with("lost|twice|differs|no one wrote|an old")

    def test_a_client_that_ignores_the_feed_is_caught(self):
        follow = Mirror.follow
        self.patch(Mirror, "follow", lambda it, _, *rest: follow(it, (), *rest))
        self.fails_with("differs|an old|offline")


class WithOfflineDirectories(Schedule):
    def _prepare(self):
        super()._prepare()
        cluster = self.cluster

        def add_client(name=None, **settings):
            name = name or f"client-{len(cluster.clients) + 1}"
            node = add_offline_client(cluster, name, **settings)
            cluster.until(lambda: node.online)
            return node

        cluster.add_client = add_client
