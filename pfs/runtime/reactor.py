"""A reactor of one's own, which is never installed as the global one."""

import select
from typing import Any


def private_reactor() -> Any:
    reactor: Any
    if hasattr(select, "epoll"):
        from twisted.internet.epollreactor import EPollReactor

        reactor = EPollReactor()
    else:
        from twisted.internet.selectreactor import SelectReactor

        reactor = SelectReactor()
    # Otherwise `isInIOThread` would give wrong answers to a program that uses the global reactor.
    reactor._registerAsIOThread = False
    return reactor
