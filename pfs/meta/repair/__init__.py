"""Keeping every file's copies whole: the survey, rebuilding, mending and draining."""
