"""Two-way sync of a local folder. doc/sync.md describes it; `engine` is the place to start."""
