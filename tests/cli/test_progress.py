"""What a terminal and a log show while a run goes on."""

import pytest

from macomss_cli.terminal.progress import working


def run():
    with working() as say:
        say("Reading [bold]north\x1b")
        for number in range(30):
            say("Fitting", f"round {number}")


def test_a_log_gets_one_line_a_stage(capsys):
    run()
    assert capsys.readouterr().err.splitlines() == ["Reading [bold]north ", "Fitting"]


def test_an_early_failure_leaves_the_log_to_its_error(capsys, monkeypatch):
    monkeypatch.setattr("macomss_cli.terminal.progress._QUIET_SECONDS", 600)
    with pytest.raises(ValueError, match="bad file"), working() as say:
        say("Reading north")
        raise ValueError("bad file")
    assert capsys.readouterr().err == ""


def test_a_terminal_shows_the_stages_done_and_the_round(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    run()
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("✓", "Reading [bold]north", "Fitting (round 29)"))
