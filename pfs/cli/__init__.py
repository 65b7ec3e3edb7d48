"""The `pfs` command."""
