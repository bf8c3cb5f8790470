import sys

import pytest

from macomss_cli.main import main


@pytest.fixture
def interruptible():
    """The command, as Ctrl-C can stop it. Tests that a shell starts in the background ignore that signal."""
    code = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import macomss_cli.__main__"
    return [sys.executable, "-c", code]


@pytest.fixture
def impute(monkeypatch, tmp_path):
    """Runs the command in `tmp_path`, and returns its error message, or 0."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["macomss", "impute", "--out", "out", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code

    return run
