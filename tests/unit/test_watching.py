from pathlib import Path
from tempfile import TemporaryDirectory

from twisted.logger import Logger, formatEvent
from twisted.trial.unittest import SynchronousTestCase

from pfs.meta.expiry import Expiry, expiry_warnings
from pfs.meta.roster import MEMBER, Server
from pfs.meta.web.history import KEPT_SECONDS, STEP_SECONDS, History, Rates
from pfs.service import logs
from pfs.wire.metadata.servers import Heartbeat


class HistoryTests(SynchronousTestCase):
    def setUp(self):
        self.history, self.server = History(), Server(1, "a", "disk", "a:1", MEMBER, up=True)

    def rate(self, heard_at, read_bytes):
        self.server.heard_at = heard_at
        self.server.heartbeat = Heartbeat(0, 0, counters={"read_bytes": read_bytes})
        self.history.sample(heard_at, [self.server])
        return self.history.samples[-1][1].read

    def test_a_rate_spans_two_heartbeats_and_survives_a_restart(self):
        beats = [(1, 5000), (3, 5200), (3, 5200), (7, 40), (8, 40)]
        self.assertEqual([self.rate(*it) for it in beats], [0, 100, 100, 10, 0])

    def test_a_server_that_is_down_moves_nothing(self):
        self.assertEqual([self.rate(1, 0), self.rate(2, 9)], [0, 9])
        self.server.up = False
        self.assertEqual((self.rate(2, 9), self.history.rates(1)), (0, Rates()))

    def test_it_is_bounded(self):
        for second in range(1000):
            self.rate(second, 0)
        self.assertEqual(len(self.history.samples), KEPT_SECONDS / STEP_SECONDS)


class ExpiryTests(SynchronousTestCase):
    def test_a_fleet_gives_few_lines(self):
        fleet = [Expiry(86400 * day, f"n{day}") for day in range(100)]
        lines = list(expiry_warnings(fleet, 0))
        self.assertIn("n0 expired on 1970-01-01", lines[0])
        self.assertEqual(lines[10:], ["`pfs renew` is also due for 20 more certificates"])


class LogTests(SynchronousTestCase):
    def test_a_flood_is_cut_and_counted_and_hides_no_other_line(self):
        lines = []
        throttle = logs.Throttle(lambda event: lines.append(formatEvent(event)))
        for second, text in [*[(0, "Dropped")] * 150, (1, "Evicting"), (60, "Dropped")]:
            throttle({"log_namespace": "pfs.wire", "log_format": text, "log_time": second})
        self.assertEqual(
            lines[98:],
            [
                "Dropped",
                "Dropped (more like this are left out for a minute)",
                "Evicting",
                "Dropped (after 50 that were left out)",
            ],
        )

    def test_old_files_are_dropped(self):
        folder = Path(self.enterContext(TemporaryDirectory()))
        opened = []
        self.patch(logs.signal, "signal", lambda *_: None)
        real = logs.textFileLogObserver
        self.patch(logs, "textFileLogObserver", lambda file: opened.append(file) or real(file))
        self.patch(logs.twistd_log, "path", str(folder / "meta.log"))
        log = Logger("pfs", observer=logs.twistd_log())
        self.addCleanup(opened[0].close)
        for _ in range(15):
            log.info("{text}", text="x" * 1_000_000)
        self.assertEqual(len(list(folder.iterdir())), logs.OLD_FILES + 1)
