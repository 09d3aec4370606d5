"""A linear model of every edge, mean of networks and graph measure."""

from bids_fc.analyses.entry import Analysis
from bids_fc.analyses.model.outcomes import assess_outcomes, untested_warnings
from bids_fc.analyses.model.page import findings_blocks, term_blocks, term_statistics
from bids_fc.analyses.model.record import model_citations, model_methods
from bids_fc.analyses.model.tables import agreement_files, model_files, weight_columns

ANALYSIS = Analysis(
    name="model",
    rank=20,
    compute=assess_outcomes,
    warnings=untested_warnings,
    files=model_files,
    run_columns=weight_columns,
    compare=agreement_files,
    findings=findings_blocks,
    answers_question=True,
    figures=term_blocks,
    statistics=term_statistics,
    methods=model_methods,
    citations=model_citations,
)
