"""The outlines of nilearn's glass brain, in MNI mm.

Importing nilearn's plotting takes seconds, which every subject's page would pay. So the lines that ``plot_glass_brain``
draws are kept in a file, which ``python -m bids_fc.reports.outlines`` writes anew.
"""

import json
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array

OUTLINES_FILE = Path(__file__).parents[1] / "data" / "glass_brain.json"
POINTS_PER_CURVE = 3


def traced_outline(direction: str) -> list[Array]:
    """The lines (points × 2) that nilearn draws when it looks along the axis "x", "y" or "z"."""
    from nilearn.plotting import plot_glass_brain

    display = plot_glass_brain(None, display_mode=direction, annotate=False)
    axes = display.axes[direction].ax
    lines: list[list[Array]] = []
    for patch in axes.patches:
        path = (patch.get_transform() - axes.transData).transform_path(patch.get_path())
        for curve, _ in path.iter_bezier():
            points = curve(np.linspace(0, 1, POINTS_PER_CURVE))
            if curve.degree == 0:
                continue
            if lines and np.abs(lines[-1][-1] - points[0]).max() < 0.2:
                lines[-1] += list(points[1:])
            else:
                lines.append(list(points))
    display.close()
    return [np.array(line).round(1) for line in lines]


def glass_outlines() -> dict[str, list[Array]]:
    """What ``traced_outline`` gave for each direction."""
    return {name: list(map(np.array, lines)) for name, lines in json.loads(OUTLINES_FILE.read_text()).items()}


if __name__ == "__main__":
    traced = {direction: [line.tolist() for line in traced_outline(direction)] for direction in "xyz"}
    OUTLINES_FILE.write_text(json.dumps(traced, separators=(",", ":")) + "\n")
