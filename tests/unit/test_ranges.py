from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from pfs.core.ranges import INFINITY, RangeSet

offsets = st.integers(0, 40)


def members(ranges):
    return {offset for start, end in ranges for offset in range(start, end)}


class RangeSetTests(SynchronousTestCase):
    @settings(derandomize=True, deadline=None, database=None, max_examples=300)
    @given(st.lists(st.tuples(st.booleans(), offsets, offsets)), offsets, offsets)
    def test_it_behaves_as_a_set_of_offsets(self, steps, start, end):
        ranges, model = RangeSet(), set()
        for adds, low, high in steps:
            (ranges.add if adds else ranges.remove)(low, high)
            (model.update if adds else model.difference_update)(range(low, high))
        asked = set(range(start, end))
        edges = [edge for span in ranges for edge in span]
        self.assertEqual(edges, sorted(set(edges)))
        self.assertEqual(members(ranges), model)
        self.assertEqual(ranges.total(), len(model))
        self.assertEqual(ranges.covers(start, end), asked <= model)
        self.assertEqual(ranges.overlaps(start, end), bool(asked & model))
        self.assertEqual(members(ranges.within(start, end)), asked & model)
        self.assertEqual(members(ranges.gaps(start, end)), asked - model)

    def test_around_gives_the_range_or_the_gap(self):
        ranges = RangeSet([(10, 20)])
        self.assertEqual(
            [ranges.around(offset) for offset in (9, 10, 20)], [(0, 10), (10, 20), (20, INFINITY)]
        )
