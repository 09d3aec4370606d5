"""Small datasets of region series."""

import json

import numpy as np
import pandas as pd
from helpers import Study

RNG = np.random.default_rng(0)
SERIES = pd.DataFrame(RNG.standard_normal((90, 4)) + RNG.standard_normal((90, 1)), columns=list("ABCD")).round(5)
CENSORED = np.isin(np.arange(90), [0, 30, 31, 77])


def dataset(folder, files):
    """``files`` holds text, a table or a mapping for the ending of each name."""
    for name, content in files.items():
        subfolder, _, ending = name.rpartition("/")
        path = folder / "data/sub-01/func" / subfolder / f"sub-01_task-rest_{ending}"
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(sep="\t", index=False, na_rep="n/a")
        path.write_text(json.dumps(content) if isinstance(content, dict) else content)
    return Study(folder / "data", folder / "out")


def xcpd(stem, series):
    return {
        f"space-fsLR_{stem}_timeseries.tsv": series,
        f"space-fsLR_{stem}_timeseries.json": {"SamplingFrequency": "TR"},
        "space-fsLR_den-91k_desc-denoised_bold.json": {"RepetitionTime": 0.8},
        "outliers.tsv": pd.DataFrame({"framewise_displacement": CENSORED * 1}),
        "motion.tsv": pd.DataFrame({"framewise_displacement": 0.1 + CENSORED}),
    }
