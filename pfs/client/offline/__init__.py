"""Offline work: a volume that carries on from local disk. doc/offline.md describes it.

These block, and run on the worker that `disk` keeps:

- `directory`, `store`, `content`, `records`, `eviction`: what is on disk.
- `tree` serves it offline. `mirror` and `byte_mirror` fill it while connected. `journal` tracks
  what is left to send. `transitions` goes from one to the other.

These run on the reactor:

- `volume`, `handle`, `whole_files`: what callers hold. `presence` decides who answers them.
- `connection`, `recorder`, `attached`, `keeper`: one session, and what it tells the mirror.
- `sender`, `placing`, `uploading`, `remote`: reconciliation.
"""
