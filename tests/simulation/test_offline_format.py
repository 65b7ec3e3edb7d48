"""An offline directory of format 1 stays readable, with all that it had not sent."""

import sqlite3
from pathlib import Path

from tests.offline_rules import walk
from tests.simulation.cluster import SimTestCase
from tests.simulation.offline_node import add_offline_client

DUMP = Path(__file__).with_name("offline_format_1.sql")


class StoredFormat(SimTestCase):
    def test_format_1_opens_whole(self):
        cluster = self.cluster()
        node = add_offline_client(cluster, "laptop")
        cluster.crash("meta-1")
        node.crash()
        node.home.database.close()
        node.home.database = sqlite3.connect(":memory:", isolation_level=None)
        node.home.database.executescript(DUMP.read_text())
        laptop = cluster.run(node.start())
        self.assertEqual(
            cluster.run(walk(laptop, "/top")),
            {
                "/d": None,
                "/d/f": b"base+mine",
                "/e": None,
                "/e/g": b"other",
                "/n": None,
                "/n/l": b"->new",
                "/n/new": b"text",
            },
        )
        agenda = node.volume.presence.disk.journal.agenda()
        self.assertEqual([name.name for name in agenda.moves], [b"n", b"g"])
        self.assertEqual((len(agenda.new_files), len(agenda.edits)), (2, 1))
