"""Periods of time, as commands take them."""

import pytest


@pytest.mark.parametrize("command", ["export", "audit", "compare"])
def test_a_command_says_why_a_period_is_empty(api, command):
    done = api.command(command, "--from", "2020-01-01", "--to", "2020-01-01T00:00Z")
    assert "--to is excluded" in done.stderr
