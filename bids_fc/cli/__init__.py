"""The ``bids_fc`` command: its options, the settings that they become, and what it prints."""

from bids_fc.cli.command import main

__all__ = ["main"]
