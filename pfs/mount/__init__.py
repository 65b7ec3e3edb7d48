"""`pfs mount`: the kernel's FUSE protocol, served from a `Volume`. doc/mount.md describes it.

`serving` is the way in. `device` and `dispatch` carry requests, which `names`, `attributes`,
`directories`, `files` and `locks` answer. `coherence` and `pages` keep the kernel's caches true.
"""
