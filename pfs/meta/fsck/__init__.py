"""Checking the tree, the copies and the disks, a page at a time, while the cluster serves."""
