"""The command line. Its modules import the models only inside commands, so that --help is quick."""

from mixzoo.cli.app import main

__all__ = ["main"]
