"""The metadata server: names, tokens, sessions, placement and repair."""
