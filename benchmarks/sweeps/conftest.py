"""The sweeps use the tests' fixture for the command, and their seeded settings of Hypothesis."""

from tests.conftest import cli  # noqa: F401
