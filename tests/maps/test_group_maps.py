"""The group level on seed maps: its files, its clusters, its page, and when they go."""

import html
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import Study, app, edit_json, one, rewrite, sidecar, table
from scipy import ndimage, sparse, stats

from bids_fc.group import components, terms
from bids_fc.group.components import Adjacent, excesses, find_components, heaviest_masses
from bids_fc.simulate.spaces import SITE_CENTRES

SEED = "FrontalL"
MODEL = ("--model", "group + age", "--test", "group", "--permutations", 399)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """Patients' frontal and temporal regions are less connected, and in their maps far less."""
    study = Study.simulate(tmp_path_factory.mktemp("maps"), "--subjects", 16, "--sessions", 1, "--volumes", 150)
    study.run("--seed-maps", "Frontal_L")
    is_temporal = nib.load(study.atlas).get_fdata() >= 7
    for path in subject_maps(study)[1::2]:
        rewrite(path, lambda r, affine: (np.tanh(np.arctanh(r) - 0.6 * is_temporal).astype(np.float32), affine))
    return study


@pytest.fixture
def maps(mapped, tmp_path):
    shutil.copytree(mapped.out, tmp_path / "out")
    shutil.copytree(mapped.data, tmp_path / "data")
    return Study(tmp_path / "data", tmp_path / "out")


def group_map(study, stat, term="*"):
    return nib.load(one(study.out / "group", f"*_seed-{SEED}{term}_stat-{stat}_boldmap.nii.gz")).get_fdata()


def subject_maps(study, stat="estimate"):
    return sorted(study.out.glob(f"sub-*/**/*_seed-{SEED}_stat-{stat}_boldmap.nii.gz"))


def z_maps(study):
    return np.arctanh([nib.load(path).get_fdata() for path in subject_maps(study)])


def clusters(study, label=""):
    return table(one(study.out, f"*_seed-{SEED}{label}_clusters.tsv"))


def page_text(study):
    return html.unescape(re.sub(r"<[^>]*>", " ", (study.out / "group.html").read_text()))


def test_the_model_finds_the_planted_regions_and_says_so(maps):
    maps.group(*MODEL, "--reports", "group", "--correction", "bh")
    atlas, people, z = nib.load(maps.atlas), table(maps.data / "participants.tsv"), z_maps(maps)
    labels, tested = atlas.get_fdata(), np.isfinite(group_map(maps, "pmodel"))
    assert np.array_equal(tested, np.isfinite(z[0]) & (labels != 5))
    np.testing.assert_allclose(group_map(maps, "mean"), np.tanh(z.mean(axis=0)), atol=1e-6)
    fits = [smf.ols("y ~ group + age", people.assign(y=y)).fit(cov_type="HC2") for y in z[:, tested].T[::60]]
    np.testing.assert_allclose(group_map(maps, "beta")[tested][::60], [fit.params.iloc[1] for fit in fits], atol=1e-6)
    np.testing.assert_allclose(
        group_map(maps, "f")[tested][::60], [fit.tvalues.iloc[1] ** 2 for fit in fits], atol=1e-3
    )
    p, found = group_map(maps, "pmodel"), clusters(maps)
    np.testing.assert_allclose(group_map(maps, "qmodel")[tested], stats.false_discovery_control(p[tested]), rtol=1e-5)

    significant = found[found.p <= 0.05]
    assert set(significant.sign) == {"negative"} and {text.split(" (")[0] for text in significant.regions} == {
        "Temporal_L",
        "Temporal_R",
    }
    touching = ndimage.label((p < 0.001) & (group_map(maps, "beta") < 0))[0]
    for cluster in significant.itertuples():
        position = [cluster.peak_x, cluster.peak_y, cluster.peak_z]
        peak = tuple(np.round(nib.affines.apply_affine(np.linalg.inv(atlas.affine), position)).astype(int))
        members = touching == touching[peak]
        assert cluster.size == members.sum() and p[peak] == p[members].min()
        assert [cluster.peak_beta, cluster.peak_f, cluster.peak_pfwe] == pytest.approx(
            [group_map(maps, stat)[peak] for stat in ("beta", "f", "pfwe")]
        )
        np.testing.assert_allclose(group_map(maps, "pcluster")[members], cluster.p, rtol=1e-6)
        assert cluster.regions.split("; ")[0].endswith(f"({np.mean(labels[members] == labels[peak]):.0%})")
        values = table(one(maps.out, f"*{SEED}_findingvalues.tsv"))
        own = values[values.finding.str.startswith(f"Cluster {cluster.cluster}:")]
        np.testing.assert_allclose(own.value, np.tanh(z[:, members].mean(axis=1)), atol=1e-6)

    text, first = page_text(maps), significant.iloc[0]
    assert (
        f"In a cluster of {first['size']} voxels with its peak at" in text and "formed at a two-sided p < 0.001" in text
    )
    assert "patients have lower connectivity with Frontal_L than controls" in text
    assert f"this map leaves {len(significant)} clusters" in text and f"of {tested.sum():,} voxels" in text
    captions = table(maps.out / "group/figures/captions.tsv").file
    drawn = {path.name for path in (maps.out / "group/figures").glob(f"*{SEED}*.svg")}
    assert {name.rsplit("_")[-1] for name in drawn} == {"mean.svg", "clusters.svg", "subjects.svg"} and drawn <= set(
        captions
    )


def test_a_term_without_an_effect_has_no_cluster_and_the_threshold_is_heeded(maps):
    maps.group(
        "--model",
        "group + age",
        "--test",
        "age",
        "--map-threshold",
        0.05,
        "--inference",
        "weighted",
        "--permutations",
        199,
        "--reports",
        "group",
    )
    found = clusters(maps)
    assert found["size"].sum() == np.sum(group_map(maps, "pmodel") < 0.05) > 0 and found.p.min() > 0.05
    assert np.nanmin(group_map(maps, "pfwe")) > 0.05 and "this map leaves no clusters (smallest p" in page_text(maps)
    assert sidecar(maps.out, f"{SEED}_model")["MapThreshold"] == 0.05 and "by weighted least squares" in page_text(maps)


def test_a_voxel_that_some_lack_uses_the_others_down_to_three_quarters(maps):
    z, people = z_maps(maps), table(maps.data / "participants.tsv")
    voxels = list(map(tuple, np.argwhere(nib.load(maps.atlas).get_fdata() == 1)[:2]))
    for voxel, lacking in zip(voxels, (4, 5)):
        gap = np.zeros(z.shape[1:], np.float32)
        gap[voxel] = np.nan
        for path in subject_maps(maps)[:lacking]:
            rewrite(path, lambda values, affine, gap=gap: (values + gap, affine))
    maps.group(*MODEL)
    fit = smf.ols("y ~ group + age", people.assign(y=z[:, *voxels[0]])[4:]).fit()
    assert group_map(maps, "beta")[voxels[0]] == pytest.approx(fit.params.iloc[1], abs=1e-6)
    assert group_map(maps, "mean")[voxels[0]] == pytest.approx(np.tanh(z[4:, *voxels[0]].mean()), abs=1e-6)
    assert [group_map(maps, "n")[voxel] for voxel in voxels] == [12, 11]
    assert np.isnan([group_map(maps, stat)[voxels[1]] for stat in ("mean", "beta", "pfwe", "pcluster")]).all()


def test_subgroups_and_contrasts_are_those_of_the_edges(maps):
    people, z = table(maps.data / "participants.tsv"), z_maps(maps)
    contrast = "fewer = group[control] - group[patient]"
    maps.group(
        "--model",
        "group",
        "--test",
        contrast,
        "--where",
        "age > 33",
        "--tail",
        "greater",
        "--model-label",
        "old",
        "--permutations",
        99,
    )
    old, is_control = (people.age > 33).to_numpy(), (people.group == "control").to_numpy()
    difference = z[old & is_control].mean(axis=0) - z[old & ~is_control].mean(axis=0)
    beta = group_map(maps, "beta", "_model-old_contrast-fewer")
    np.testing.assert_allclose(beta[np.isfinite(beta)], difference[np.isfinite(beta)], atol=1e-6)
    assert np.nanmax(group_map(maps, "n")) == old.sum() < 16 and set(clusters(maps, "_model-old").sign) == {"positive"}


@pytest.mark.parametrize("kind", ["gifti", "cifti"])
def test_sessions_on_a_surface_are_a_paired_t_test(tmp_path, kind):
    study = Study.simulate(tmp_path, "--subjects", 3, "--volumes", 70, "--input-type", kind)
    study.run("--seed-maps", "Frontal_L", "--smooth", 0)
    study.group("--model", "session", "--permutations", 99, "--map-threshold", 0.05, "--reports", "group")

    def read(folder, pattern):
        images = map(nib.load, sorted(folder.glob(f"{pattern}_boldmap.*ii")))
        return np.concatenate([image.agg_data() if kind == "gifti" else image.get_fdata()[0] for image in images])

    z = np.arctanh([[read(study.out, f"sub-0{n}/ses-{s}/func/*estimate") for n in (1, 2, 3)] for s in (1, 2)])
    p = read(study.out, "group/*pmodel")
    assert np.isfinite(p).sum() > 200
    np.testing.assert_allclose(p[np.isfinite(p)], stats.ttest_rel(*z).pvalue[np.isfinite(p)], atol=1e-4)
    found = clusters(study)
    assert found["size"].sum() == np.sum(p < 0.05) and found["size"].max() > 1 and found.peak_x.notna().all()
    on_cortex = found[found.peak_vertex.notna()]
    assert ((on_cortex.peak_structure == "CORTEX_LEFT") == on_cortex.regions.str.contains("_L ")).all()
    assert "along the cortex" not in page_text(study) and one(study.out / "group/figures", "*seed*_mean.svg").exists()


def test_one_seed_alone_has_a_group_level(maps):
    shutil.rmtree(maps.out)
    seeds = maps.data / "seeds.tsv"
    seeds.write_text("name\tx\ty\tz\tradius\nFrontal_L\t{}\t{}\t{}\t9\n".format(*SITE_CENTRES[4]))
    chosen = "--participant-label", *(f"0{number}" for number in range(1, 7))
    assert (
        app(
            maps.data,
            maps.out,
            "participant",
            "--seeds",
            seeds,
            "--seed-maps",
            "Frontal_L",
            "--nprocs",
            1,
            "--reports",
            "none",
            *chosen,
        )[0]
        == 0
    )
    printed = maps.group("--model", "group", "--permutations", 99, "--reports", "group", "--estimators", "ca")
    np.testing.assert_allclose(group_map(maps, "mean"), np.tanh(z_maps(maps).mean(axis=0)), atol=1e-6)
    assert "Estimators" not in printed and table(one(maps.out, "*_runs.tsv")).included.sum() == 6
    assert "The analysis with seed maps has 6 runs of 6 subjects" in page_text(maps)
    assert "The group analysis included 6 runs" in page_text(maps)
    assert "only seed maps" in maps.group("--seed-maps", "none", code=18)
    assert "--predict" in maps.group("--predict", "age")


def test_a_run_whose_seed_is_empty_counts_nowhere(maps):
    outside_seed = (nib.load(maps.atlas).get_fdata() != 5)[..., None]
    patients = [f"{number:02d}" for number in (2, 4, 6, 8, 10, 12)]
    for subject in patients:
        rewrite(maps.file(f"sub-{subject}*_bold.nii.gz"), lambda values, affine: (values * outside_seed, affine))
    maps.run("--seed-maps", "Frontal_L", "--participant-label", *patients)
    printed = maps.group("--model", "group", "--permutations", 99, "--reports", "group")
    assert "seed-FrontalL: 10 subjects, 10 runs, 6 excluded" in printed and "holds too little data" in printed
    assert re.search(r"For the map of Frontal_L: The test of group has only 1\.\d degrees", printed)
    text = page_text(maps)
    assert "In the map of Frontal_L, the model group was fitted to 10 observations" in text and "patient (2)" in text
    assert "The mean correlation with Frontal_L in 10 subjects" in text and np.nanmax(group_map(maps, "n")) == 10


def test_messages_name_the_seed_whose_results_stay_or_go(maps):
    maps.group(*MODEL)
    printed = maps.group("--model", "group", "--seed-maps", "none", "--permutations", 99)
    assert "leaves out these earlier results: the model 'group + age' on the map of Frontal_L." in printed
    assert "replaces the earlier files of the model 'group + age'. To keep" in printed and len(clusters(maps))
    subject_maps(maps)[0].unlink()
    printed = maps.group(code=1)
    assert "this map is missing" in printed
    assert "summaries of the map of Frontal_L and the model 'group + age' on the map of Frontal_L" in printed


def test_a_voxel_that_passes_without_its_cluster_is_named(maps):
    voxel = np.argwhere(nib.load(maps.atlas).get_fdata() == 1)[0]
    raised = np.zeros(nib.load(maps.atlas).shape, np.float32)
    raised[tuple(voxel)] = 1.5
    maps.run("--seed-maps", "Frontal_L")
    for path in subject_maps(maps)[1::2]:
        rewrite(path, lambda r, affine: (np.tanh(np.arctanh(r) + raised), affine))
    maps.group(*MODEL, "--map-threshold", 0.05, "--tail", "greater", "--reports", "group")
    position = ", ".join(
        f"{mm:.0f}".replace("-", "−") for mm in nib.affines.apply_affine(nib.load(maps.atlas).affine, voxel)
    )
    assert f"In the single voxel at {position} mm, patients have higher" in page_text(maps)


def test_the_maps_can_be_chosen_and_those_who_lack_one_are_named(maps):
    maps.run("--seed-maps", 1, "--participant-label", "01", "02", "03")
    assert "Seed maps" not in maps.group("--seed-maps", "none") and not list(maps.out.glob("group/*seed-*"))
    assert "Seed maps: Frontal_L\n" in maps.group("--seed-maps", "frontal_l", "5", "FrontalL")
    printed = maps.group("--seed-maps", "1", "Parietal", code=1)
    assert "no run has a map of Parietal" in printed and "13 runs have no map of seed-" in printed


@pytest.mark.parametrize("fault", ["grid", "space"])
def test_maps_that_cannot_be_compared_are_refused_and_the_matrices_go_on(maps, fault):
    if fault == "grid":
        edit_json(one(maps.out / "sub-03", "*stat-estimate_boldmap.json"), Grid="another")
    for path in list(maps.out.glob("sub-*/func/*")) if fault == "space" else ():
        path.rename(path.with_name(re.sub("space-[^_]+", "space-T1w", path.name)))
    printed = maps.group(code=1)
    assert {"grid": "lie on different grids", "space": "each subject's own space (T1w)"}[fault] in printed
    assert list(maps.out.glob("group/*mean_relmat.tsv")) and not list(maps.out.glob("group/*boldmap*"))
    maps.group("--seed-maps", "none")


def test_a_model_of_maps_stays_until_a_map_or_its_columns_change(maps):
    def has_clusters():
        return bool(list(maps.out.glob("group/*_clusters.tsv")))

    maps.group(*MODEL)
    maps.group()
    assert has_clusters()
    printed = maps.run("--seed-maps", "Frontal_L", "--smooth", 8, "--overwrite", "--participant-label", "02")
    assert "Removed as outdated" in printed and not list(maps.out.glob("group/*boldmap*")) and not has_clusters()
    assert list(maps.out.glob("group/*_edges.tsv")) and "smooth 6.0 against 8.0" in maps.group(code=1)

    maps.run("--seed-maps", "Frontal_L", "--overwrite", "--participant-label", "02")
    maps.group(*MODEL)
    people = table(maps.data / "participants.tsv")
    people.assign(age=people.age[::-1].to_numpy()).to_csv(maps.data / "participants.tsv", sep="\t", index=False)
    assert "a table has changed" in maps.group() and not has_clusters() and np.nanmax(group_map(maps, "n")) == 16


def test_neighbours_of_opposite_sign_are_two_clusters_in_the_data_and_in_the_draws(monkeypatch):
    row = Adjacent(sparse.csr_array(sparse.eye(5, k=1)))
    f, beta = np.tile([9.0, 16, 25, 1, 9], (3, 1)), np.array([[1, 1, -1, 1, 1], [1, 1, 1, 1, 1], [1, -1, 1, 1, 1]])
    monkeypatch.setattr(components, "MEMBERS_AT_ONCE", 5)
    heaviest = heaviest_masses([excesses(f, beta, 4, np.arange(5))], np.zeros(3, dtype=bool), row)
    assert heaviest.tolist() == [3, 6, 3]
    found = find_components([excesses(f[:1], beta[:1], 4, np.arange(5))], heaviest, row)
    assert sorted((cluster.members.tolist(), cluster.mass) for cluster in found) == [([0, 1], 3), ([2], 3), ([4], 1)]


@pytest.mark.parametrize("tail", ["two-sided", "less"])
def test_the_shortcuts_for_many_blocks_change_no_p(maps, monkeypatch, tail):
    maps.group(*MODEL, "--tail", tail, "--estimators", "ca")
    usual = [group_map(maps, stat) for stat in ("pfwe", "pcluster")]
    monkeypatch.setattr(terms, "BLOCKS_AT_ONCE", 1)
    maps.group(*MODEL, "--tail", tail)
    np.testing.assert_array_equal([group_map(maps, stat) for stat in ("pfwe", "pcluster")], usual)
