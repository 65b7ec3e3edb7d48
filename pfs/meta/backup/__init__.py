"""Copying the metadata out while serving, loading such a copy, and squaring it with the disks."""
