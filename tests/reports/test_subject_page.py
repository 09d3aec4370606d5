"""A subject's page gives the facts that the run's files have, and draws the values that they have."""

import html
import re

import numpy as np
import pytest
from helpers import Study, edges, matrix, one, sidecar, table
from matplotlib.backends.backend_agg import FigureCanvasAgg

close = np.testing.assert_allclose


@pytest.fixture(scope="module")
def drawn(one_run, tmp_path_factory):
    """The output folder, the page's text, and its figures as Matplotlib's artists by their captions."""
    study, figures = Study(one_run.data, tmp_path_factory.mktemp("page") / "out"), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FigureCanvasAgg, "draw", lambda canvas: figures.append(canvas.figure))
        patch.setattr(FigureCanvasAgg, "buffer_rgba", lambda canvas: np.zeros((1, 1, 4), np.uint8))
        study.run(
            "--estimators", "ca", "ac", "--window", 30, "--fd-threshold", 0.6, "--density", 0.4, "--reports", "all"
        )
    text = html.unescape((study.out / "sub-01.html").read_text())
    captions = re.findall(r'<figure class="(?!tile)\w+">.*?<figcaption>([^<]*)', text)
    return study.out, text, list(zip(captions, figures, strict=True))


def test_the_facts_are_those_of_the_sidecar_and_the_graph(drawn, one_run):
    out, text, _ = drawn
    facts = dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", text)[::-1])
    displacement, graph = table(one_run.confounds).framewise_displacement, table(one(out, "*ca_graphmetrics.tsv"))
    dof = sidecar(out, "stat-mean_timeseries")["DegreesOfFreedom"]
    expected = {
        "TR (s)": 2,
        "Volumes": 120,
        "Censored": np.sum(displacement > 0.6),
        "Confounds": 26,
        "Degrees of freedom": dof,
        "Mean FD (mm)": displacement.mean(),
        "Median voxels": table(one(out, "*nodeindices.tsv")).voxels.median(),
        "Edges": graph.edges[0],
        "Global efficiency": graph.global_efficiency[0],
    }
    assert {name: float(facts[name]) for name in expected} == pytest.approx(expected, rel=5e-3)
    left = 240 - 2 * expected["Censored"]
    assert f"{left} s are left, which is under the usual four minutes, with {dof} degrees of freedom." in text
    assert f"is {displacement.mean():.2f} mm, within the usual 0.25 mm." in text and "8 of 8 regions have data" in text


def test_each_figure_holds_its_files_values(drawn):
    out, _, figures = drawn
    assert [caption[:28] for caption, _ in figures] == [
        "Motion, with censored volume",
        "The edges before and after c",
        "The share of each region wit",
        "The estimate",
        "Mean over sliding windows",
        "SD over sliding windows",
        "The estimate",
        "ac against ca",
    ]
    axes = [figure.axes[0] for _, figure in figures]
    assert list(axes[2].lines[0].get_ydata()) == [0.5, 0.5]
    close(axes[7].lines[0].get_xydata(), np.c_[edges(matrix(out)), edges(matrix(out, "ac"))])
    for own, stat, lowest in zip(axes[3:], ("estimate", "windowmean", "windowsd"), (-1, -1, 0)):
        close(edges(own.images[0].get_array()), edges(matrix(out, stat=stat)))
        assert own.images[0].get_clim()[0] == lowest
