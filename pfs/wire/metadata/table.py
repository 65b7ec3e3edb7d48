"""The table of requests that the metadata server answers."""

from pfs.wire.messages import Table

METADATA = Table("metadata")
