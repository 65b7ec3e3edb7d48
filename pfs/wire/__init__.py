"""Framing, request matching, TLS and the messages of the three protocols."""
