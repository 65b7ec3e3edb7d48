"""The coroutine runner does what `ensureDeferred` does."""

import gc
import weakref

from twisted.internet.defer import CancelledError, Deferred, ensureDeferred, fail, succeed
from twisted.trial.unittest import SynchronousTestCase

from pfs.runtime.task import Running


class RunningTests(SynchronousTestCase):
    start = Running

    def test_what_needs_no_wait_is_done_at_once(self):
        async def work():
            return sum([await succeed(1) for _ in range(5000)])

        self.assertEqual(self.successResultOf(self.start(work())), 5000)

    def test_errors_reach_the_coroutine_and_then_its_caller(self):
        async def work():
            try:
                await later
            except KeyError:
                await fail(ValueError())

        later = Deferred()
        running = self.start(work())
        later.errback(KeyError())
        self.failureResultOf(running, ValueError)

    def test_a_cancelled_coroutine_ends_only_after_its_clean_up(self):
        async def work():
            try:
                await Deferred()
            finally:
                await cleaned

        cleaned = Deferred()
        running = self.start(work())
        running.cancel()
        self.assertNoResult(running)
        cleaned.callback(None)
        self.failureResultOf(running, CancelledError)

    def test_a_coroutine_may_outlast_one_cancellation_and_get_another(self):
        async def work():
            seen = 0
            while seen < 2:
                try:
                    await Deferred()
                except CancelledError:
                    seen += 1
            return seen

        running = self.start(work())
        running.cancel()
        running.cancel()
        self.assertEqual(self.successResultOf(running), 2)

    def test_cancelling_reaches_a_deferred_that_a_callback_returned(self):
        running = self.start(succeed(None)).addCallback(lambda _: Deferred())
        running.cancel()
        self.failureResultOf(running, CancelledError)

    def test_it_is_freed_without_the_cycle_collector(self):
        async def work():
            await later

        gc.disable()
        self.addCleanup(gc.enable)
        later = Deferred()
        running = weakref.ref(self.start(work()))
        later.callback(None)
        self.assertIsNone(running())


class TwistedAgrees(RunningTests):
    start = staticmethod(ensureDeferred)
