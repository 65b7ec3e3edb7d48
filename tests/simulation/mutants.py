"""The product with one safeguard broken, to show that the schedules would notice."""

from contextlib import ExitStack
from unittest.mock import patch

from attrs import evolve
from twisted.internet.defer import succeed

from pfs.client.link import MetaLink
from pfs.client.name_cache import NameCache
from pfs.client.reading import Reader
from pfs.client.state import FileState
from pfs.client.writeback import WriteBack
from pfs.core.ranges import INFINITY
from pfs.data.access import Access
from pfs.data.storage import Storage
from pfs.data.store import Store, key_of
from pfs.meta.active_file import ActiveFile
from pfs.meta.changes import Changes
from pfs.meta.file_requests import FileRequests
from pfs.meta.server import MetaServer


def _around(owner, name, broken):
    """`broken` gets the real method before the arguments."""
    real = getattr(owner, name)
    return patch.object(owner, name, lambda *given, **named: broken(real, *given, **named))


def no_fence():
    return _around(Access, "check", lambda check, access, session: check(access, 0))


def acknowledging_before_the_flush():
    async def flush(real, back, *span):
        return back.start(*span) if span and back._state.tokens.leaving else await real(back, *span)

    return _around(WriteBack, "flush", flush)


def flushing_whole_blocks():
    def start(real, back, low, high):
        blocks = back._state.blocks
        for dirty_start, dirty_end in blocks.dirty.within(low, high):
            first, last = (
                dirty_start - dirty_start % blocks.size,
                dirty_end + -dirty_end % blocks.size,
            )
            for gap_start, gap_end in blocks.valid.gaps(first, min(last, back._state.size)):
                blocks.put(gap_start, bytes(gap_end - gap_start))
                blocks.dirty.add(gap_start, gap_end)
        return real(back, low, high)

    return _around(WriteBack, "start", start)


def no_grace_period():
    return _around(MetaServer, "_grace", lambda real, server, _, *rest: real(server, [], *rest))


def no_truncate_generation():
    def checked(real, store, ref):
        slot = store._find(key_of(ref))
        return real(store, evolve(ref, generation=slot.header.generation) if slot else ref)

    return _around(Store, "_checked", checked)


def caching_overtaken_bytes():
    return patch.object(Reader, "overtake", lambda *_: None)


def caching_overtaken_names():
    return patch.object(NameCache, "unspoiled", lambda *_: True)


def trusting_a_cache_without_a_lease():
    return patch.multiple(MetaLink, trusted=lambda _: True, may_hurry=lambda link: link.session)


def repeating_a_request():
    return patch.object(Changes, "earlier_answer", lambda *_: succeed(None))


def opening_ahead_without_a_token():
    async def open_ahead(real, *arguments):
        return tuple(evolve(it, ranges=((0, INFINITY),)) for it in await real(*arguments))

    def alone(real, file, session):
        return bool(session) and real(file, session)

    stack = ExitStack()
    stack.enter_context(_around(FileRequests, "open_ahead", open_ahead))
    stack.enter_context(_around(ActiveFile, "shared_with_writers", alone))
    return stack


def no_sync():
    return patch.object(Storage, "sync", lambda *_: succeed(None))


def hiding_a_power_loss():
    return patch.object(FileState, "lost_unsynced", lambda _: None)
