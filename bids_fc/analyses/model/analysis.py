"""A linear model of every edge, mean of networks and graph measure. Without one, the same tables hold the means."""

from bids_fc.analyses.entry import Analysis
from bids_fc.analyses.model.checks import check_model, model_needs
from bids_fc.analyses.model.outcomes import assess_model, model_warnings
from bids_fc.analyses.model.page import findings_blocks, term_blocks, term_statistics
from bids_fc.analyses.model.record import model_citations, model_methods
from bids_fc.analyses.model.sample import sample_blocks
from bids_fc.analyses.model.tables import agreement_files, model_files, weight_columns

ANALYSIS = Analysis(
    name="model",
    rank=20,
    needs=model_needs,
    check=check_model,
    compute=assess_model,
    copies_cohort=True,
    warnings=model_warnings,
    files=model_files,
    run_columns=weight_columns,
    compare=agreement_files,
    findings=findings_blocks,
    sample=sample_blocks,
    main_tables={
        "connectome.tsv": "The test of each term over the whole connectome",
        "networks.tsv": "The means and tests of pairs of networks",
        "edges.tsv": "The mean and the tests of every edge",
    },
    answers_question=True,
    figures=term_blocks,
    statistics=term_statistics,
    methods=model_methods,
    citations=model_citations,
)
