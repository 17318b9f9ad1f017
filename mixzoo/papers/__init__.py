"""The papers' experiments, run again."""

from mixzoo.papers.catalogue import PAPERS, reproduce
from mixzoo.papers.results import Reproduction

__all__ = ["PAPERS", "Reproduction", "reproduce"]
