"""Running a role under `twistd` or `twist`."""
