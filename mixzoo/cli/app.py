"""The program: its commands, and how it ends."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

import mixzoo
from mixzoo.cli.compare import compare
from mixzoo.cli.fit import fit
from mixzoo.cli.predict import predict
from mixzoo.cli.reproduce import reproduce
from mixzoo.cli.select import select
from mixzoo.cli.terminal import tell

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (fit, predict, select, compare, reproduce):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mixzoo {mixzoo.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian mixture models for partly labelled data."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends it with one message and status 1, and Ctrl-C with status 130."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Commands find this list as their context's object, and copy it into their reports.
    shown: list[str] = []

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            tell(f"Warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            app(arguments, prog_name="mixzoo", obj=shown)
    except SystemExit as stop:
        if stop.code == 130:
            tell("Interrupted.")
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, OSError, MemoryError, FloatingPointError) as error:
        # Estimators name their parameters, and this one alone has a flag of another name.
        hint = " The flag for it is -k." if "_components=" in str(error) else ""
        tell(f"Error: {error}{hint}")
        sys.exit(1)
