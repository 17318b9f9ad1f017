"""Each step that can take long is announced on a terminal, and leaves no trace in a pipe."""

import os
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest

from tests.helpers import blobs

pty = pytest.importorskip("pty")


def on_a_terminal(folder, *arguments):
    """What a command writes to standard error when that is a terminal, and its standard output."""
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "mixzoo", *arguments]
    shown = b""
    with subprocess.Popen(
        command, cwd=folder, stderr=writer, stdout=subprocess.PIPE, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(writer)
        with suppress(OSError):  # Linux's way to say that the other end has closed
            while chunk := os.read(reader, 65536):
                shown += chunk
        printed = process.stdout.read()
    os.close(reader)
    assert process.returncode == 0, shown
    return shown.decode(), printed.decode()


@pytest.mark.slow
def test_a_terminal_sees_each_step_and_a_pipe_does_not(tmp_path, run):
    pd.DataFrame(blobs(60, 3)[0], columns=list("abc")).to_csv(tmp_path / "rows.csv", index=False)
    shown, _ = on_a_terminal(tmp_path, "fit", "rows.csv", "--model", "gaussian", "--out", "out")
    for step in ("Reading", "Loading the libraries", "Working", "Drawing the report", "Writing the results"):
        assert step in shown

    shown, printed = on_a_terminal(tmp_path, "predict", "out/model.mixzoo", "rows.csv")
    for step in ("Loading the model", "Reading", "Predicting", "Writing the results"):
        assert step in shown

    _, out, err = run("predict", tmp_path / "out/model.mixzoo", tmp_path / "rows.csv")
    assert printed.splitlines() == out.splitlines()
    assert "Predicting" not in err
