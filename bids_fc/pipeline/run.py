"""The choice of analysis level. It imports nothing heavy, so that the environment can be set first."""

from bids_fc.errors import MissingInput
from bids_fc.pipeline.workspace import library_environment, workspace
from bids_fc.settings import Settings


def run(settings: Settings) -> int:
    """The exit code."""
    with library_environment(settings):
        if settings.level == "participant":
            from bids_fc.pipeline.participant_level import run_participants

            return run_participants(settings)
        if not settings.output.is_dir():
            raise MissingInput(f"{settings.output}: no such folder. Run the participant level into it first.")
        with workspace(settings, settings.nprocs or 1):
            from bids_fc.pipeline.group_level import run_group

            return run_group(settings)
