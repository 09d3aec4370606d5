"""The whole command: the main job, its outputs, reruns and accidents."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.resources import files
from pathlib import Path

import networkx as nx
import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout
from helpers import (
    AT_REST,
    SCHAEFER_100,
    Study,
    app,
    capped,
    checked,
    command,
    contents,
    edges,
    matrix,
    one,
    rewrite,
    sidecar,
    table,
)
from nibabel.processing import resample_from_to

from bids_fc.pipeline import interfaces


def test_every_resting_estimator_on_a_real_scan(shared, tmp_path):
    options = (
        "--confounds",
        "none",
        "--atlas",
        shared / SCHAEFER_100,
        "--reference-regions",
        31,
        79,
        "--draws",
        100,
        "--reports",
        "none",
    )
    assert app(shared / "data/rest", tmp_path, "participant", *options, "--estimators", *AT_REST)[0] == 0
    networks = table(one(tmp_path, "*nodeindices.tsv")).network.to_numpy(str)
    within = edges(networks[:, None] == networks)
    for name, entry in AT_REST.items():
        values = edges(matrix(tmp_path, name)) * (-1 if name == "gsf" else 1)
        assert np.isfinite(values).mean() > 0.9 and np.nanmean(values[within]) > np.nanmean(values[~within])
        assert bool(list(tmp_path.rglob(f"*meas-{name}_stat-p_relmat.tsv"))) == entry.has_p
    assert (matrix(tmp_path, "joint", "status") == 0).all().all()
    assert np.linalg.eigvalsh(matrix(tmp_path, "joint"))[0] > 0
    rho = edges(matrix(tmp_path, "reml"))
    assert np.mean((np.abs(rho) < 0.99) & np.isfinite(edges(matrix(tmp_path, "reml", "se")))) >= 0.97
    assert rho[within].mean() - rho[~within].mean() >= 0.5 * rho.std()


def test_ca_is_numpys_correlation_on_a_real_scan(shared, tmp_path):
    options = "--confounds", "none", "--atlas", shared / SCHAEFER_100, "--high-pass", 0, "--estimators", "ca"
    assert app(shared / "data/rest", tmp_path, "participant", *options)[0] == 0
    bold, mask = (nib.load(one(shared / "data/rest", pattern)) for pattern in ("*bold.nii.gz", "*mask.nii.gz"))
    labels = resample_from_to(nib.load(shared / SCHAEFER_100), mask, order=0).get_fdata() * mask.get_fdata()
    values = bold.get_fdata()
    expected = np.corrcoef([values[labels == label].mean(axis=0) for label in range(1, 101)])
    np.testing.assert_allclose(matrix(tmp_path), expected, atol=1e-6)


def test_outputs_are_the_listed_ones_and_valid_bids(study):
    study.run(
        "--estimators",
        "reml",
        "ca",
        "--reports",
        "all",
        "--skip_bids_validation",
        "--notrack",
        "--n_cpus",
        1,
        "--mem_mb",
        4000,
    )
    assert sorted(contents(study.out)) == Path(__file__).with_name("expected_outputs.txt").read_text().split()
    checked(Path(sys.executable).with_name("bids-validator-deno"), study.out)
    config = ["bids", "derivatives", str(files("bids_fc") / "data/pybids.json")]
    (found,) = BIDSLayout(study.out, validate=False, config=config).get(
        measure="reml", statistic="se", extension=".tsv"
    )
    assert found.entities["atlas"] == "Simulated" and found.get_metadata()["Settings"]["reml_solver"] == "spectral"
    described = sidecar(study.out, "reml_stat-estimate_relmat")
    assert {"RelationshipMeasure", "Directed", "Weighted", "ValidDiagonal", "Software", "StorageFormat"} <= set(
        described
    )
    assert all((study.data / uri.removeprefix("bids:preprocessed:")).exists() for uri in described["Sources"])
    graph, adjacency = nx.read_graphml(one(study.out, "*reml_graph.graphml")), matrix(study.out, "reml", "adjacency")
    np.testing.assert_array_equal(nx.to_numpy_array(graph, weight=None), adjacency)
    np.testing.assert_array_equal(nx.to_numpy_array(graph), matrix(study.out, "reml") * adjacency)
    assert adjacency.any().any() and graph.nodes["Frontal_L"]["network"] == "Anterior"


@pytest.mark.parametrize("seed", range(2))
def test_orientation_numbering_scale_and_offset_change_nothing(study, seed):
    rng, names = np.random.default_rng(seed), ["joint", "reml", "ca", "lr", "rd", "gs", "msfa", "ss"]
    options = "--estimators", *names, "--reference-regions", "Temporal_L", "Temporal_R", "--draws", 50
    study.run(*options)
    expected = {name: matrix(study.out, name) for name in names}
    shutil.rmtree(study.out)
    rewrite(study.bold, lambda v, a: (v.astype(float) * rng.uniform(0.01, 50) + rng.uniform(-500, 500), a))
    turned = nib.load(study.bold).as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))
    nib.save(turned, study.bold)
    numbers, labels = np.r_[0, rng.choice(np.arange(1, 999), 8, replace=False)], one(study.data / "atlas", "*.tsv")
    rewrite(study.atlas, lambda v, a: (numbers[v].astype(np.int16), a))
    table(labels).assign(index=numbers[1:]).to_csv(labels, sep="\t", index=False)
    study.run(*options)
    for name, old in expected.items():
        np.testing.assert_allclose(matrix(study.out, name).loc[old.index, old.columns], old, atol=1e-4, err_msg=name)


def test_a_rerun_recomputes_only_what_changed(study, tmp_path, monkeypatch):
    calls, extract, estimate = [], interfaces.extract_run, interfaces.estimate_run
    monkeypatch.setattr(interfaces, "extract_run", lambda *a: (calls.append("extract"), extract(*a))[1])
    monkeypatch.setattr(interfaces, "estimate_run", lambda **k: (calls.append(k["name"]), estimate(**k))[1])

    def computed(*options):
        calls.clear()
        study.run("-w", tmp_path / "work", "--overwrite", "--estimators", *options)
        return sorted(calls)

    assert computed("ca", "lca") == ["ca", "extract", "lca"]
    shutil.rmtree(study.out)
    assert computed("ca", "lca", "--alpha", 0.01) == [] and matrix(study.out).shape == (8, 8)
    assert computed("ca", "lca", "ac", "--radius", 0) == ["ac", "lca"]
    os.utime(study.confounds, ns=(1, 1))
    assert computed("ca") == computed("ca", "--high-pass", 0.02) == ["ca", "extract"]


def test_other_settings_are_never_mixed(study):
    study.run("--estimators", "ca", "ac")
    before = contents(study.out)
    code, printed = app(*study.arguments("--high-pass", 0.02))
    assert code == 64 and "high_pass 0.01 against 0.02" in printed and contents(study.out) == before
    study.run("--high-pass", 0.02, "--desc", "strict")
    assert all(contents(study.out)[name] == content for name, content in before.items() if "func" in name)
    study.run("--high-pass", 0.03, "--overwrite")
    assert not list(study.out.rglob("*meas-ac*")) and one(study.out, "*stat-estimate_desc-strict_relmat.tsv")


def test_only_the_output_folder_is_written(study, tmp_path):
    (home := tmp_path / "home").mkdir()
    before, cache = contents(study.data), {"JAX_COMPILATION_CACHE_DIR": os.environ["JAX_COMPILATION_CACHE_DIR"]}
    printed = checked(
        *command(*study.arguments("--estimators", "gs", "--reports", "all")), cwd=home, env={"HOME": str(home)} | cache
    )
    assert contents(study.data) == before and not list(home.iterdir()) and not list(study.out.glob(".work*"))
    assert "Device: cpu (--device auto)" in printed


def test_a_gpu_that_is_not_there(study):
    study.refused(64, "finds no GPU", options=["--device", "gpu"])


@pytest.mark.parametrize("room", [100, 20_000])
def test_a_full_disk(study, room):
    done = capped("RLIMIT_FSIZE", room, *study.arguments())
    assert done.returncode == 73 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    assert all(len(content) < room and not name.endswith(".part") for name, content in contents(study.out).items())


def test_a_write_that_fails_leaves_the_old_files(study, monkeypatch):
    study.run()
    before, write = contents(study.out), Path.write_bytes

    def until_full(path, content):
        if "graphmetrics" in path.name:
            write(path, content[:9])
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", until_full)
    assert app(*study.arguments("--density", 0.9))[0] == 73
    assert {k: v for k, v in contents(study.out).items() if "func" in k} == {
        k: v for k, v in before.items() if "func" in k
    }


def test_killed_jobs_finish_as_if_left_alone(study):
    arguments, began = study.arguments("--estimators", "ca", "ac"), time.monotonic()
    checked(*command(*arguments))
    duration, expected = time.monotonic() - began, contents(study.out)
    shutil.rmtree(study.out)
    for share in np.sort(np.random.default_rng(0).uniform(0.5, 0.9, 3)):
        job = subprocess.Popen(command(*arguments), stdout=subprocess.DEVNULL, start_new_session=True)
        time.sleep(share * duration)
        os.killpg(job.pid, signal.SIGKILL)
        job.wait()
        assert all(content == expected[name] for name, content in contents(study.out).items() if name in expected)
    checked(*command(*arguments))
    assert contents(study.out) == expected


def test_jobs_at_once_and_any_number_of_processes_give_the_same_files(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 4, "--sessions", 1, "--volumes", 120)
    methods = "--estimators", "joint", "d", "--reference-regions", 7, 8
    jobs = [subprocess.Popen(command(*study.arguments(*methods, "--participant-label", f"0{n}"))) for n in range(1, 5)]
    assert [job.wait() for job in jobs] == [0] * 4
    together = Study(study.data, tmp_path / "together")
    checked(*command(*together.arguments(*methods, "--nprocs", 2)))
    assert contents(study.out) == contents(together.out)
    assert json.loads((study.out / "dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_help_is_light_and_starts_with_five_options():
    script = (
        "import sys, bids_fc.cli.parser as p; print(p.build_parser().format_help()); assert 'numpy' not in sys.modules"
    )
    first_group = checked(sys.executable, "-c", script).split("Start here:")[1].split("Input:")[0]
    assert first_group.count("\n  --") == 5
