"""The methods paragraph of the group level."""

from collections.abc import Sequence

from bids_fc.citations import Citation
from bids_fc.networks.settings import CORRECTION_NAMES
from bids_fc.outputs.group_records import AnalysisRecord, ModelRecord
from bids_fc.words import counted, listed

BELL = Citation(
    key="bell2002",
    authors=("Bell, Robert M.", "McCaffrey, Daniel F."),
    title="Bias reduction in standard errors for linear regression with multi-stage samples",
    venue="Survey Methodology",
    year=2002,
)
GUILLAUME = Citation(
    key="guillaume2015",
    authors=("Guillaume, Bryan", "Nichols, Thomas E."),
    title="Non-parametric inference for longitudinal and repeated-measures neuroimaging data with the wild bootstrap",
    year=2015,
)
ZALESKY = Citation(
    key="zalesky2010",
    authors=("Zalesky, Andrew", "Fornito, Alex", "Bullmore, Edward T."),
    title="Network-based statistic: identifying differences in brain networks",
    venue="NeuroImage",
    year=2010,
)
MODEL_CITATIONS = (BELL, GUILLAUME, ZALESKY)


def _model(model: ModelRecord) -> str:
    cluster = "subject" if model.cluster == "participant_id" else model.cluster
    return (
        f"Each edge was fitted by least squares with the model {model.formula}, in {model.observations} observations "
        f"of {model.subjects} subjects. Tests of {listed(list(model.terms.values()))} used a CR2 sandwich variance, "
        f"clustered by {cluster}, with small-sample degrees of freedom ({BELL.short}). They were corrected over edges "
        f"at {model.alpha:g} by the {CORRECTION_NAMES[model.correction]} procedure, and for the family-wise error by "
        f"{model.draws:,} draws of the wild bootstrap ({GUILLAUME.short}). The same draws gave the network-based "
        f"statistic ({ZALESKY.short}), for the summed excess of edges with p < {model.nbs_threshold:g}."
    )


def group_methods(analysis: AnalysisRecord, exclusions: Sequence[str], models: Sequence[ModelRecord]) -> str:
    sentences = [
        *exclusions,
        f"The group analysis included {counted(analysis.runs, 'run')} of {counted(analysis.subjects, 'subject')}. "
        "Each subject's runs were averaged before the mean over subjects was taken, with correlations on Fisher's z "
        "scale.",
    ]
    if analysis.group_by:
        sentences.append(
            f"The groups by {analysis.group_by} were compared by Kruskal-Wallis and pairwise rank-sum tests, with "
            f"{CORRECTION_NAMES[analysis.correction]} correction at {analysis.alpha:g}."
        )
    return " ".join([*sentences, *map(_model, models)])
