"""PFS, a coherent parallel file system."""
