"""A log holds lines of progress, and only a terminal gets the bar."""

import sys

import pytest

from fem_westervelt.commands.console import console


@pytest.mark.parametrize("stderr_is_terminal", [False, True], ids=["open_mpi", "terminal"])
def test_a_terminal_as_stdout_alone_gets_no_bar(capsys, monkeypatch, stderr_is_terminal):
    monkeypatch.setattr("fem_westervelt.commands.console._LINE_INTERVAL", -1)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: stderr_is_terminal)
    with console(is_root=True, quiet=False, verbose=False) as progress:
        progress("simulating", 1, 4)
    assert (capsys.readouterr().out == "simulating: 25%\n") != stderr_is_terminal
