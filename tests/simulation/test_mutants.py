"""With any one safeguard broken, the checker rejects the history of some schedule.

Any change to the product changes what a seed does, so no seed is recorded. Each mutant is caught
by about one schedule in a hundred or more often, and the search stops at the first.
"""

from twisted.trial.unittest import SynchronousTestCase

from tests.checker import Violation
from tests.simulation import mutants
from tests.simulation.schedule import ScheduleFailed, run_schedule

_MOST_SEEDS = 1000


class Mutants(SynchronousTestCase):
    def caught(self, mutant, profile):
        """Hangs, leaks and errors do not count: only a history that no one machine could give."""
        self.addCleanup(self.flushLoggedErrors)
        for seed in range(_MOST_SEEDS):
            try:
                with mutant():
                    run_schedule(profile, seed)
            except ScheduleFailed as error:
                self.assertNotIn("TypeError", str(error), "the mutant no longer fits the product")
                if isinstance(error.__cause__, Violation):
                    self.assertIn(f"{profile} --seed {seed}", str(error))
                    run_schedule(profile, seed)
                    return
        self.fail(f"{_MOST_SEEDS} schedules did not notice")

    def test_no_fence(self):
        self.caught(mutants.no_fence, "evictions")

    def test_acknowledging_before_the_flush(self):
        self.caught(mutants.acknowledging_before_the_flush, "crowded")

    def test_flushing_whole_blocks(self):
        self.caught(mutants.flushing_whole_blocks, "crowded")

    def test_no_grace_period(self):
        self.caught(mutants.no_grace_period, "restarts")

    def test_no_truncate_generation(self):
        self.caught(mutants.no_truncate_generation, "truncates")

    def test_caching_overtaken_bytes(self):
        self.caught(mutants.caching_overtaken_bytes, "crowded")

    def test_caching_overtaken_names(self):
        self.caught(mutants.caching_overtaken_names, "names")

    def test_trusting_a_cache_without_a_lease(self):
        self.caught(mutants.trusting_a_cache_without_a_lease, "updates")

    def test_repeating_a_request(self):
        self.caught(mutants.repeating_a_request, "names")

    def test_opening_ahead_without_a_token(self):
        self.caught(mutants.opening_ahead_without_a_token, "ahead")

    def test_no_sync(self):
        self.caught(mutants.no_sync, "power")

    def test_hiding_a_power_loss(self):
        self.caught(mutants.hiding_a_power_loss, "power")
