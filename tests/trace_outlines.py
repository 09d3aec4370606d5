"""Trace the outlines of nilearn's glass brain. Run as a script, this renews the package's file of them."""

import json

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.drawing.brains import OUTLINES_FILE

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


if __name__ == "__main__":
    traced = {direction: [line.tolist() for line in traced_outline(direction)] for direction in "xyz"}
    OUTLINES_FILE.write_text(json.dumps(traced, separators=(",", ":")) + "\n")
