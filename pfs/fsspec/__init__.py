"""PFS for pandas, pyarrow and all else that uses fsspec. doc/api.md describes it."""

from pfs.fsspec._filesystem import PFSFileSystem

__all__ = ["PFSFileSystem"]
