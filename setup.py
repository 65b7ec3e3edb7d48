"""Packaging that pyproject.toml cannot express: the plugin folder inside Twisted's namespace."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["pfs", "pfs.*"]), "twisted.plugins"],
    # Without this, an editable install hides the plugins.
    package_dir={"": "."},
)
