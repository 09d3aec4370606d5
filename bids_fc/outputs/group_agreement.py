"""The group files that compare estimators."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_fc.group.agreement import Findings, PairAgreement
from bids_fc.outputs.formats import Columns, columns_bytes, table_bytes
from bids_fc.outputs.group_summaries import edge_files
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files


def pair_files(stem: OutputSet, pairs: Sequence[PairAgreement], names: Sequence[str]) -> Files:
    files: Files = {}
    for pair in pairs:
        description = (
            f"The median over subjects of an edge's rank under {pair.first} less its rank under {pair.second}; "
            "rank 1 is the strongest, whatever its sign"
        )
        stats = {f"rankdifference{pair.second}": (pair.rank_difference, description)}
        files |= edge_files(stem.of(pair.first), names, stats, {"Subjects": list(pair.shared)})
    columns: Columns = {
        "first": [pair.first for pair in pairs],
        "second": [pair.second for pair in pairs],
        "subjects": [len(pair.shared) for pair in pairs],
        "mean_shared": [np.mean(list(pair.shared.values())) for pair in pairs],
        "size_difference": [pair.size_difference for pair in pairs],
        "size_p": [pair.size_p for pair in pairs],
    }
    return files | {stem.path("pairs.tsv"): columns_bytes(columns)}


def subjects_bytes(sizes: Mapping[str, Mapping[str, float]], pairs: Sequence[PairAgreement]) -> bytes:
    """A row for each subject, from each estimator's dependence on region size and the edges that pairs share."""
    subjects = list(dict.fromkeys(subject for own in sizes.values() for subject in own))
    by_column = {f"size_spearman_{name}": own for name, own in sizes.items()}
    by_column |= {f"shared_{pair.first}_{pair.second}": pair.shared for pair in pairs}
    columns = {name: [own.get(subject) for subject in subjects] for name, own in by_column.items()}
    return columns_bytes({"participant_id": [f"sub-{subject}" for subject in subjects], **columns})


def findings_files(outputs: OutputSet, findings: Findings, names: Sequence[str]) -> Files:
    """The edges that any estimator finds, and a row for each estimator."""
    edges = np.flatnonzero(findings.found.any(axis=0))
    first, second = (np.array(names)[side[edges]] for side in np.triu_indices(len(names), 1))
    finders = findings.found.sum(axis=0)[edges]
    by_edge = {
        "region_a": first,
        "region_b": second,
        "found_by": np.select([findings.by_all[edges], finders == 1], ["all", "one"], default="some"),
        **dict(zip(findings.estimators, findings.found[:, edges])),
    }
    by_estimator = [
        {
            "estimator": name,
            "found": int(findings.found[row].sum()),
            "found_by_all": int(findings.by_all.sum()),
            "found_by_it_alone": int(findings.by_one[row].sum()),
            **{f"effect_r_{other}": r for other, r in zip(findings.estimators, findings.effect_correlation[row])},
        }
        for row, name in enumerate(findings.estimators)
    ]
    return {
        outputs.path("findings.tsv"): columns_bytes(by_edge),
        outputs.path("agreement.tsv"): table_bytes(by_estimator),
    }
