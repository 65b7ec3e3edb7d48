"""What a session was writing when it was given up, for a client that carries on offline."""

from attrs import frozen

from pfs.client.cached_file import CachedFile


@frozen
class Unsent:
    file: int
    path: bytes
    parts: list[tuple[int, bytes]]
    size: int | None
    """None if the session could not tell."""
    torn_append: int | None
    """Where an append began that had put only some of its bytes in the cache."""
    locked: bool

    @classmethod
    def of(cls, cached: CachedFile) -> "Unsent":
        parts = []
        for start, end in cached.blocks.unsent():
            for piece in map(bytes, cached.blocks.pieces(start, end)):
                parts.append((start, piece))
                start += len(piece)
        size = cached.size if cached.size_is_exact() else None
        torn = cached.writer.appending_at
        torn = torn if torn is not None and torn < cached.size else None
        return cls(cached.id, cached.path, parts, size, torn, bool(cached.locks))
