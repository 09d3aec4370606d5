"""Each run's network means and graph measures, for models of the user's own."""

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.analyses.model import analysis as model
from bids_fc.analyses.model.outcomes import ModelResult
from bids_fc.outputs.formats import columns_bytes
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.writing import Files


def _files(analysed: Analysed, result: ModelResult) -> Files:
    plan = analysed.plan
    runs = run_columns(plan.runs)
    parts = []
    for outcome in result.outcomes:
        if outcome.by_run is None:
            continue
        rows, columns = np.indices(outcome.by_run.shape).reshape(2, -1)
        blank = np.full(outcome.by_run.shape[1], "")
        labels = {name: outcome.axis.labels.get(name, blank)[columns] for name in ("network_a", "network_b", "measure")}
        parts.append(
            {
                **{name: np.array(cells)[rows] for name, cells in runs.items()},
                "quantity": np.full(len(rows), outcome.quantity),
                **labels,
                "value": outcome.scale.from_working(outcome.by_run).ravel(),
            }
        )
    return {plan.outputs.path("values.tsv"): columns_bytes(*parts)}


ANALYSIS = Analysis(
    name="values",
    rank=21,
    needs=model.ANALYSIS.needs,
    compute=lambda cohort: cohort.result_of(model.ANALYSIS),
    files=_files,
    main_tables={"values.tsv": "Each run's network means and measures, for models of your own"},
)
