"""Every row of the rule, undisturbed and with reconciliation cut off at every point."""

import os

from twisted.internet.defer import ensureDeferred

from tests import offline_rules as rules
from tests.simulation.cluster import SimTestCase
from tests.simulation.offline_node import add_offline_client

LEASE = 2.0
# Between them, these make every kind of request that reconciliation has.
CUT_CASES = (
    "appended_unchanged",
    "shortened_unchanged",
    "stored_unchanged",
    "created_unchanged",
    "changed_changed",
    "changed_deleted",
    "renamed_onto_a_new_file",
    "names_swapped",
    "folder_deleted_file_changed",
)


# CI takes every third point. `make soak-offline` takes them all.
STRIDE = 1 if os.environ.get("PFS_EVERY_POINT") else 3


class Rules(SimTestCase):
    def setUp(self):
        self.sim = self.cluster(data_servers=2, lease=LEASE)
        self.laptop = add_offline_client(self.sim, "laptop")
        self.other = self.sim.client("other")

    async def diverge(self, top, case):
        laptop = self.laptop.program
        await rules.build(self.other, top)
        await laptop.pin(top)
        await laptop.disconnect()
        await rules.perform(laptop, top, case.local)
        await rules.perform(self.other, top, case.remote)

    async def converge(self, top, case):
        laptop = self.laptop.program
        report = await laptop.reconnect()
        self.assertEqual(await rules.tree(self.other, top), case.expected, top)
        await laptop.disconnect()
        self.assertEqual(await rules.tree(laptop, top), case.expected, f"{top}, offline")
        self.assertEqual((await laptop.reconnect()).applied, 0)
        await laptop.unpin(top)
        return report

    def test_every_row(self):
        for name, case in rules.CASES.items():
            self.sim.run(self.diverge(f"/{name}", case))
            report = self.sim.run(self.converge(f"/{name}", case))
            copies = [path for path in case.expected if path.endswith("!")]
            self.assertEqual(len(report.conflicts), len(copies), name)

    def cut_everywhere(self, cut):
        """After each request and each job on the local disk that reconciliation gets to."""
        for number, name in enumerate(rules.CASES if STRIDE == 1 else CUT_CASES):
            case, point, finished = rules.CASES[name], -(number % STRIDE), False
            while not finished:
                point += STRIDE
                top = f"/{name}-{point}"
                self.sim.run(self.diverge(top, case))
                finished = self.reconcile_until(point)
                cut()
                self.sim.run(self.converge(top, case))
            self.assertGreater(point, 5)

    def reconcile_until(self, point):
        volume, seen = self.laptop.volume, []

        def reached():
            counters, store = volume.counters, volume.presence.disk.store
            done = (
                counters.metadata_requests,
                counters.data_requests,
                store.database.total_changes,
            )
            if volume.presence.sending and done not in seen:
                seen.append(done)
            return len(seen) >= point or self.laptop.online

        ensureDeferred(volume.reconnect()).addErrback(lambda _: None)
        self.sim.until(reached)
        return self.laptop.online

    def test_a_crash_at_any_point_loses_and_doubles_nothing(self):
        self.cut_everywhere(lambda: self.sim.run(self.sim.restart("laptop")))

    def test_an_outage_at_any_point_loses_and_doubles_nothing(self):
        def outage():
            # The last request arrives, and its answer does not.
            for server in (*self.sim.metas, *self.sim.data):
                self.sim.network.cut(server.name, "laptop")
            self.sim.until(lambda: not (self.laptop.volume.presence.sending or self.laptop.online))
            self.sim.heal()

        self.cut_everywhere(outage)
