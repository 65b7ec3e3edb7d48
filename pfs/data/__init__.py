"""The data server: slots on disk, their checksums, and fencing."""
