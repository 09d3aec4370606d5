"""A run's preview as a file, so that its page can be drawn from the outputs alone."""

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.preview import Preview, View
from bids_fc.outputs.formats import npz_bytes, read_npz
from bids_fc.outputs.sets import OutputSet


def preview_bytes(preview: Preview) -> bytes:
    arrays: dict[str, Array] = {
        "before": preview.before,
        "after": preview.after,
        "aspects": np.array([view.aspect for view in preview.views]),
        "captions": np.array([view.caption for view in preview.views], dtype=str),
    }
    if preview.edge_counts is not None:
        arrays["edge_counts"] = preview.edge_counts
    for number, view in enumerate(preview.views):
        arrays |= {f"shade{number}": view.shade, f"places{number}": view.places}
    return npz_bytes(arrays, compressed=True)


def read_preview(outputs: OutputSet) -> Preview | None:
    """None for outputs that have no preview."""
    path = outputs.without_estimator().path("preview.npz")
    if not path.exists():
        return None
    arrays = read_npz(path)
    views = [
        View(shade=arrays[f"shade{number}"], places=arrays[f"places{number}"], aspect=aspect, caption=caption)
        for number, (aspect, caption) in enumerate(zip(arrays["aspects"].tolist(), arrays["captions"].tolist()))
    ]
    return Preview(
        before=arrays["before"], after=arrays["after"], views=tuple(views), edge_counts=arrays.get("edge_counts")
    )
