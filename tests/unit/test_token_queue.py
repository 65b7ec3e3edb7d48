from twisted.trial.unittest import SynchronousTestCase

from pfs.core.ranges import INFINITY
from pfs.meta.tokens import FileTokens, Granted, Want

EVERYTHING = (0, INFINITY)


class TokenQueueTests(SynchronousTestCase):
    def setUp(self):
        self.tokens = FileTokens()
        self.revokes = []

    def want(self, holder, start, end, write=True, desired=None, ahead=(), now=0):
        self.tokens.queue.append(Want(holder, write, (start, end), desired, ahead))
        return self.grants(now)

    def grants(self, now=0):
        granted = {}
        while isinstance(step := self.tokens.step(now), Granted):
            granted[step.want.holder] = step.ranges
        self.revokes += step
        return granted

    def answer(self, span, now=0):
        revoke = self.revokes.pop(0)
        self.tokens.give_up(revoke.holder, span)
        self.tokens.revoke_ended(revoke)
        return self.grants(now)

    def test_read_tokens_overlap(self):
        self.want(1, 0, 10, write=False, desired=EVERYTHING)
        self.assertEqual(self.want(2, 0, 10, False, EVERYTHING), {2: (EVERYTHING,)})

    def test_a_grant_grows_only_into_free_bytes(self):
        self.want(1, 0, 10)
        self.want(2, 90, 100, write=False)
        self.assertEqual(self.want(3, 40, 50, desired=EVERYTHING), {3: ((10, 90),)})

    def test_a_range_is_granted_whole_or_not_at_all(self):
        self.want(1, 0, 10)
        self.want(2, 10, 20)
        self.assertEqual(self.want(3, 0, 20), {})
        self.assertEqual(self.answer((0, 10)), {})
        self.assertEqual(self.answer((10, 20)), {3: ((0, 20),)})

    def test_overlapping_requests_are_served_in_order_and_others_do_not_wait(self):
        self.want(1, 0, 10, write=False)
        self.assertEqual(self.want(2, 0, 10), {})
        self.assertEqual(self.want(3, 5, 6, write=False), {})
        self.assertEqual(self.want(4, 50, 60, desired=EVERYTHING), {4: ((10, INFINITY),)})
        self.assertEqual(self.answer((0, 10)), {2: ((0, 10),)})
        self.assertEqual(self.answer((0, 10)), {3: ((5, 6),)})

    def test_a_holder_gets_nothing_while_its_answer_to_a_revoke_is_due(self):
        self.want(1, 0, 10, desired=EVERYTHING)
        self.want(2, 20, 30)
        self.assertEqual(self.want(1, 100, 110), {})
        self.assertEqual(self.answer((20, INFINITY)), {2: ((20, 30),), 1: ((100, 110),)})

    def test_grants_shrink_on_a_contended_file_and_grow_again_later(self):
        self.want(1, 0, 10, desired=EVERYTHING)
        grants = []
        for holder, now in [(2, 0), (1, 0), (2, 0), (1, 0), (2, 60)]:
            self.want(holder, 0, 10, desired=EVERYTHING, now=now)
            grants.append(self.answer(EVERYTHING, now)[holder])
        self.assertEqual(grants, [(EVERYTHING,)] * 3 + [((0, 10),), (EVERYTHING,)])

    def test_ranges_ahead_are_granted_where_they_are_free(self):
        self.want(1, 20, 25)
        granted = self.want(2, 0, 10, ahead=((20, 30), (40, 50)))
        self.assertEqual(granted, {2: ((0, 10), (25, 30), (40, 50))})
        self.assertEqual(self.revokes, [])
