"""Which writes a file system may lose, as far as the history shows."""

from math import inf

from attrs import frozen

from tests.checker.history import GAVE_UP, SAVED

_REPORTING = ("write", "append", "fsync", "close")


@frozen
class Risk:
    unsent: bool
    """Its handle met an error, or its end, before an fsync or close had sent the write."""
    kept_until: float
    """A later write on the handle, begun at this time, found nothing to report."""
    saved: bool
    """Every such error promised a conflict copy."""
    power_lost_at: float
    """The first power loss that no fsync had prepared it for."""


def risk_of(write, operations, power_losses):
    own = [it for it in operations if (it.client, it.handle) == (write.client, write.handle)]
    errors = [
        it
        for it in own
        if it.kind in _REPORTING and it.error not in (None, GAVE_UP) and it.end >= write.start
    ]
    sent_at = _first_end(own, ("fsync", "close"), write.end)
    before_sent = [error for error in errors if error.start <= sent_at]
    ending = [it.error for it in own if it.kind == "close"] or [GAVE_UP]
    heard_all = sent_at < inf or GAVE_UP not in ending

    synced_at = _first_end(own, ("fsync",), write.end)
    if synced_at < inf and not any(error.start <= synced_at for error in errors):
        # Had a power loss come first, this fsync would have had to say so.
        power_lost_at = inf
    else:
        synced_at = _first_end(operations, ("fsync",), sent_at)
        power_lost_at = min(
            (at for at in power_losses if write.start <= at <= synced_at), default=inf
        )
    first_error = min((error.start for error in errors), default=inf)
    untroubled = [
        it for it in own if it.kind in _REPORTING and not it.error and it.end < first_error
    ]
    return Risk(
        kept_until=max((it.start for it in untroubled), default=write.start),
        unsent=sent_at == inf or bool(before_sent),
        saved=heard_all and all(error.error == SAVED for error in before_sent),
        power_lost_at=power_lost_at,
    )


def _first_end(operations, kinds, after):
    ends = (it.end for it in operations if it.kind in kinds and not it.error and it.start >= after)
    return min(ends, default=inf)
