import stat
from random import Random

from twisted.trial.unittest import SynchronousTestCase

from pfs.client.scans import Scans
from pfs.core import limits
from pfs.core.inode import Entry

ENTRIES = [Entry(b"%d" % number, 10 + number, stat.S_IFREG) for number in range(2000)]


class ScanTests(SynchronousTestCase):
    def scan(self, entries):
        """How many files were guessed before they were opened, and how many in vain."""
        scans, guessed, foreseen = Scans(lambda: (1, ENTRIES)), set(), 0
        for entry in entries:
            foreseen += entry.file in guessed
            guessed.update(scans.opened(entry.file, limits.FILES_AHEAD))
        return foreseen, len(guessed - {entry.file for entry in entries})

    def test_the_order_of_making_is_foreseen(self):
        self.assertGreater(self.scan(ENTRIES)[0], 1900)

    def test_the_order_of_names_is_foreseen(self):
        self.assertGreater(self.scan(sorted(ENTRIES, key=lambda it: it.name))[0], 1900)

    def test_a_scan_that_stops_has_wasted_little(self):
        self.assertEqual(self.scan(ENTRIES[:10]), (0, 0))
        self.assertLessEqual(self.scan(ENTRIES[:900])[1], 2 * limits.FILES_AHEAD)

    def test_other_orders_get_no_guesses(self):
        for entries in (Random(1).sample(ENTRIES, 500), ENTRIES[::-1], ENTRIES[:2] * 100):
            self.assertEqual(self.scan(entries), (0, 0))

    def test_random_opens_in_many_directories_sort_next_to_nothing(self):
        looked_at = 0

        class Listing(list):
            def __iter__(self):
                nonlocal looked_at
                looked_at += len(self)
                return super().__iter__()

        directories = [
            Listing(Entry(b"%d" % n, at * 2000 + n, stat.S_IFREG) for n in range(2000))
            for at in range(20)
        ]
        random, opens = Random(1), 2000
        scans = Scans(lambda: (id(latest), latest))
        for _ in range(opens):
            latest = random.choice(directories)
            self.assertEqual(scans.opened(random.choice(latest).file, 256), [])
        self.assertLess(looked_at / opens, 10)
