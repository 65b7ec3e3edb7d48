"""Puts every request and its answer into the story of a replay."""

import re
from contextlib import contextmanager
from unittest.mock import patch

from pfs.core.ranges import INFINITY
from pfs.wire.peer import Peer
from tests.checker.history import brief

_ROUTINE = ("Renew", "Heartbeat", "Hello")


@contextmanager
def tracing(note):
    start = Peer.start

    def traced_start(peer, request, outcome, payload=(), timeout=None):
        name = type(request).__name__
        if name in _ROUTINE:
            return start(peer, request, outcome, payload, timeout)

        def traced_outcome(answer):
            note(f"    {name} <- {peer.label}: {_short(answer)}")
            outcome(answer)

        sent = brief(b"".join(payload)) if payload else ""
        note(f"    {_short(request)} {sent} -> {peer.label}")
        return start(peer, request, traced_outcome, payload, timeout)

    with patch.object(Peer, "start", traced_start):
        yield


def _short(value):
    if isinstance(value, bytes):
        return brief(value)
    dull = r"\b(\w+_ns|mode|uid|gid|unit|block|lineage|parent|device|target|xattr_count)=[^,)]*,? ?"
    return re.sub(dull, "", repr(value)).replace(str(INFINITY), "inf")
