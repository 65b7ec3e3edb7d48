"""The metadata protocol. Each module adds its requests to the one table, `METADATA`."""
