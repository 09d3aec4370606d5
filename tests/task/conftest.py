import shutil

import numpy as np
import pytest
from helpers import app
from simulations.task_designs import Brain, draw_run, rapid, write_series_run


class TaskStudy:
    """Region series with events, and the app on them."""

    def __init__(self, folder):
        self.data, self.out, self.rng = folder / "data", folder / "out", np.random.default_rng(5)
        self.design = rapid(self.rng, trials=40)
        self.events = self.design.events[0]

    def add(self, stem="sub-01_task-ab", events=None, series=None, brain=None, design=None, regions=4):
        design = design or self.design
        events = design.events[0] if events is None else events
        if series is None:
            series = draw_run(self.rng, design, design.events[0], brain or Brain(in_first=0.6), regions)
        write_series_run(self.data, stem, series, events, design.tr)
        return series

    def run(self, *options, level="participant", code=0, fresh=False):
        if fresh:
            shutil.rmtree(self.out, ignore_errors=True)
        pages = [] if "--reports" in options else ["--reports", "none"]
        found, printed = app(self.data, self.out, level, "--nprocs", 1, *pages, *options)
        assert found == code, printed
        return " ".join(printed.split())

    def names(self, ending="stat-estimate_relmat.tsv"):
        return sorted(
            path.name.split("_atlas-Made_")[1].removesuffix(f"_{ending}") for path in self.out.rglob(f"*{ending}")
        )


@pytest.fixture
def task(tmp_path):
    return TaskStudy(tmp_path)
