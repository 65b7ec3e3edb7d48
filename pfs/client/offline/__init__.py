"""Offline work: a volume that carries on from local disk. doc/offline.md describes it.

`store`, `content`, `tree`, `mirror`, `journal` and `eviction` block, and run on the worker that
`disk` keeps. The other modules run on the reactor.
"""
