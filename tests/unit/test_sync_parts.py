"""Sync's decisions that need neither disk nor cluster."""

from pathlib import Path
from tempfile import TemporaryDirectory

from twisted.trial.unittest import SynchronousTestCase

from pfs.config import load_sync
from pfs.core.errors import Invalid
from pfs.sync import agenda
from pfs.sync.agenda import Agenda, Why
from pfs.sync.ignore import Ignore
from pfs.sync.troubles import Troubles


class IgnoreTests(SynchronousTestCase):
    def test_the_file_is_understood_however_it_was_saved(self):
        for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32":
            for end in "\n", "\r\n", "\r":
                ignore = Ignore(end.join(["café", "# remark", "/top/"]).encode(encoding))
                self.assertTrue(ignore.matches("d/café".encode(), False), (encoding, end))
                self.assertTrue(ignore.matches(b"top", True))
                self.assertFalse(ignore.matches(b"top", False) or ignore.matches(b"d/top", True))

    def test_a_malformed_pattern_spoils_no_other(self):
        ignore = Ignore(b"!\n[z-a]\nends\\\n\xff*\n")
        self.assertTrue(ignore.matches(b"\xffname", False))
        self.assertFalse(ignore.matches(b"name", False))

    def test_swap_files_can_be_asked_for_but_the_state_cannot(self):
        self.assertTrue(Ignore().matches(b"d/.f.swp", False))
        self.assertFalse(Ignore(b"!*").matches(b"d/.f.swp", False))
        self.assertTrue(Ignore(b"!*").matches(b"d/.pfs", True))


class WaitingTests(SynchronousTestCase):
    def test_a_path_that_is_never_quiet_is_still_looked_at(self):
        paths, taken = Agenda(), []
        for tick in range(150):
            paths.add_local_event(b"f", Why.STAMP, tick / 100)
            taken += [tick for _ in paths.take(tick / 100)]
        self.assertEqual(taken, [100])

    def test_too_many_paths_become_one_look_at_everything(self):
        self.patch(agenda, "MOST_PATHS", 3)
        paths = Agenda()
        for name in b"a", b"b", b"c", b"d":
            paths.add(name, Why.LOOK)
        taken = {path: item.why for path, item in paths.take(0).items()}
        self.assertEqual(taken, {b"": Why.DEEP, b"d": Why.LOOK})

    def test_an_open_file_waits_until_it_is_still_or_for_a_minute(self):
        troubles = Troubles(None, keeps_trying=True)
        for path, last_change, expected in (b"paused", 10, 13), (b"log", 1000, 60):
            now = 0
            while troubles.is_patient(path, now):
                troubles.add_writer(path, min(now, last_change), now)
                now += 1
            self.assertEqual(now, expected)


class ConfigurationTests(SynchronousTestCase):
    def test_the_example_loads(self):
        config = load_sync(Path(__file__).parents[2] / "conf/sync.toml")
        self.assertEqual((config.remote, config.keep), (b"/documents", 30 * 86400))
        self.assertEqual(config.local, bytes(Path.home() / "Documents"))

    def test_mistakes_are_named(self):
        with TemporaryDirectory() as folder:
            path = Path(folder, "sync.toml")
            for text, cause in (
                ('local = "a"', "`remote` is missing"),
                ('locale = "a"', "did you mean `local`"),
                ('local = "a"\nremote = ""', "remote"),
            ):
                path.write_text(text)
                self.assertIn(cause, self.assertRaises(Invalid, load_sync, path).message)
