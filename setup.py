"""Entry point for installers that predate pyproject.toml, which holds the metadata."""

from setuptools import setup

setup()
