from collections import Counter

from twisted.trial.unittest import SynchronousTestCase

from pfs.core.errors import Invalid
from pfs.core.settings import MetaSettings
from pfs.meta.placement import Candidate, Placement
from pfs.wire.metadata.names import Layout

GIB = 1 << 30


def servers(hosts, free=None):
    return [
        Candidate(number, host, True, (free or {}).get(number, 1000 * GIB))
        for number, host in enumerate(hosts)
    ]


def slots(candidates, files=60, configured_width=None, **layout):
    placement = Placement(MetaSettings(listen="", cluster="", stripe_width=configured_width))
    recipes = [placement.among(candidates)(Layout(**layout)) for _ in range(files)]
    return [slot for recipe in recipes for slot in recipe.slots]


class Placing(SynchronousTestCase):
    def test_copies_go_to_different_hosts_and_load_all_servers_alike(self):
        placed = slots(servers("aaabbb"), copies=2, stripe_width=1)
        self.assertEqual(
            {tuple(sorted("aaabbb"[it] for it in slot)) for slot in placed}, {("a", "b")}
        )
        self.assertEqual(set(Counter(it for slot in placed for it in slot).values()), {20})

    def test_on_one_host_copies_go_to_different_servers(self):
        self.assertEqual({len(set(slot)) for slot in slots(servers("aaa"), copies=3)}, {3})

    def test_a_crowded_server_is_spared(self):
        placed = slots(servers("abc", {0: GIB}), copies=2)
        self.assertEqual({it for slot in placed for it in slot}, {1, 2})

    def test_of_two_crowded_servers_the_roomier_is_taken_when_one_is_needed(self):
        placed = slots(servers("aaa", {0: GIB, 1: 2 * GIB}), copies=2)
        self.assertEqual({it for slot in placed for it in slot}, {1, 2})

    def test_a_second_host_is_used_until_it_is_full(self):
        self.assertTrue(all(2 in slot for slot in slots(servers("aab", {2: GIB}), copies=2)))
        self.assertFalse(any(2 in slot for slot in slots(servers("aab", {2: 1000}), copies=2)))

    def test_only_a_width_that_was_asked_for_can_be_too_wide(self):
        self.assertEqual(len(slots(servers("ab"), files=1, configured_width=3)), 2)
        self.assertRaises(Invalid, slots, servers("ab"), stripe_width=3)
