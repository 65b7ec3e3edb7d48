"""The client: its session, caches, tokens and striped I/O."""
