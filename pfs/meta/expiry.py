"""Warnings about certificates that will soon expire."""

import time
from collections.abc import Iterator, Sequence

from attrs import frozen

from pfs.core.wording import count_text

CA = "ca"
"""No machine can be enrolled under this name."""
_DAY_SECONDS = 86400
_NOTICE_SECONDS = 30 * _DAY_SECONDS
_CA_NOTICE_SECONDS = 180 * _DAY_SECONDS
_NAMED = 10


@frozen(order=True)
class Expiry:
    expires_s: int
    name: str


def expiry_warnings(certificates: Sequence[Expiry], now_s: int) -> Iterator[str]:
    """`certificates` come earliest first."""
    for it in certificates:
        if it.name == CA and it.expires_s - now_s < _CA_NOTICE_SECONDS:
            yield (
                f"the CA's certificate {_when(it, now_s)}; every machine needs a certificate from "
                "a new CA"
            )
    due = [it for it in certificates if it.name != CA and it.expires_s - now_s < _NOTICE_SECONDS]
    for it in due[:_NAMED]:
        yield (
            f"the certificate of {it.name} {_when(it, now_s)}; run `pfs renew {it.name}` where the "
            "cluster was made, copy the new one over, and restart what uses it"
        )
    if len(due) > _NAMED:
        yield f"`pfs renew` is also due for {count_text(len(due) - _NAMED, 'more certificate')}"


def _when(expiry: Expiry, now_s: int) -> str:
    verb = "expires" if expiry.expires_s > now_s else "expired"
    return f"{verb} on {time.strftime('%Y-%m-%d', time.gmtime(expiry.expires_s))}"
