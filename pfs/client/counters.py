"""What a client counts."""

from attrs import define


@define
class Counters:
    read_hits: int = 0
    """Calls that needed no server, as are `write_hits`."""
    write_hits: int = 0
    evictions: int = 0
    """Blocks, as are the next four."""
    writebacks: int = 0
    invalidations: int = 0
    close_writebacks: int = 0
    close_evictions: int = 0
    """A closed file stays cached. These blocks went when it was deleted or long unused."""
    read_misses: int = 0
    write_misses: int = 0
    revokes: int = 0
    metadata_requests: int = 0
    """Without the lease renewals."""
    data_requests: int = 0
    renewals: int = 0
    bytes_fetched: int = 0
    bytes_sent: int = 0
    conflict_copies: int = 0

    def __getitem__(self, name: str) -> int:
        try:
            count: int = getattr(self, name)
        except AttributeError:
            raise KeyError(name) from None
        return count
