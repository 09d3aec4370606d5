"""What the user asked of the group level."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Inference:
    """How models are tested. ``nbs_threshold`` is the p under which an edge joins a component."""

    draws: int = 1999
    seed: int = 0
    nbs_threshold: float = 0.01
    correction: str = "by"


@dataclass(frozen=True)
class Question:
    """The groups, covariates or model to test, and who is analysed together."""

    group_by: str | None
    covariates: tuple[str, ...]
    model: str | None
    test: tuple[str, ...]
    model_label: str | None
    cluster: str | None
    pool_over: tuple[str, ...]
    participants_file: Path | None
    reference_subject: str | None
