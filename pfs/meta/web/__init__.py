"""The status page, metrics and health check. They only look: nothing here takes a token."""
