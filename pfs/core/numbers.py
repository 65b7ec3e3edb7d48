"""Integer types with the bounds that decoding enforces."""

from typing import Annotated

from msgspec import Meta

from pfs.core import limits
from pfs.core.ranges import INFINITY

Natural = Annotated[int, Meta(ge=0, le=INFINITY)]
Nanoseconds = Annotated[int, Meta(ge=-INFINITY, le=INFINITY)]
Unsigned32 = Annotated[int, Meta(ge=0, lt=1 << 32)]
SlotIndex = Annotated[int, Meta(ge=0, lt=limits.STRIPE_WIDTH)]
Span = tuple[Natural, Natural]
