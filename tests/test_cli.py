"""The command line, as a user meets it."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from mixzoo.cli import main
from tests.helpers import blobs


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def samples(tmp_path):
    X, y, _ = blobs(60, 8, spread=1, labelled=0.2)
    frame = pd.DataFrame(X, columns=list("abcdefgh")).assign(kind=[["x", "y", "z", ""][label] for label in y])
    frame.to_csv(tmp_path / "samples.csv", index=False)
    return tmp_path / "samples.csv"


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mixzoo", "--help"], capture_output=True, text=True
    )
    assert "compare" in done.stdout
    assert not {"torch", "numpy", "pandas"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_compare_prints_its_table_apart_from_progress(run, samples):
    options = ["--model", "lpd", "-k", 3, "--methods", "cavi,svi", "--svi-steps", 5, "--draws", 10]
    status, out, err = run("compare", samples, "--labels", "kind", *options)
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[:3]] == ["method", "cavi", "svi"]
    assert "60 rows, 8 features" in err
    assert "SVI in the same family" in err


def test_select_names_the_best(run, samples):
    status, out, _ = run(
        "select", samples, "--labels", "kind", "--model", "lpd", "-k", "1:3", "--set", "n_init=2"
    )
    assert (status, out.splitlines()[-1]) == (0, "Best by bound: K=3")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "nowhere.csv"], "nowhere.csv"),
        (["compare", "iris", "--labels", "colour"], "colour"),
        (["compare", "iris", "--model", "lpd", "--method", "em"], "method must be one of"),
        (["compare", "iris", "--set", "speed=9"], "no setting 'speed'"),
        (["select", "iris", "-k", "5:2"], "rising range"),
    ],
)
def test_a_mistake_gets_one_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (1, "")
    assert err.splitlines()[-1].startswith("Error: ")
    assert message in err


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_ends_nuts_cleanly():
    command = [
        sys.executable,
        "-m",
        "mixzoo",
        "compare",
        "iris",
        "--model",
        "lpd",
        "--methods",
        "nuts",
        "--draws",
        "99999",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert any(line.startswith("NUTS") for line in process.stderr)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(2)
        os.killpg(process.pid, signal.SIGINT)
        # The pipe closes only when the chains' processes have gone too.
        assert process.communicate(timeout=120)[1].strip() == "Interrupted."
    assert process.returncode == 130
