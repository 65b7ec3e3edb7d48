from twisted.trial.unittest import SynchronousTestCase

from tests.protocol import reference


class ReferenceTests(SynchronousTestCase):
    def test_the_manual_lists_every_message_as_it_is(self):
        current = reference.PAGE.read_text() == reference.page()
        self.assertTrue(current, "run python -m tests.protocol.reference")
