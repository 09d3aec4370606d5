"""The project's Dockerfile, built with Podman on a base image that is made here, without a registry."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, Study, assert_same_numbers, checked, one, table
from manual import commands_with, fresh_copy, shell

pytestmark = pytest.mark.timeout(1200)
LIMITS = "--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    podman = ["podman", "--runtime", "runc", "--root", folder / "storage"]
    sources = checked("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI) $(RELEASE)").splitlines()
    mirror = next(line.split()[0] for line in sources if line.endswith(" bookworm"))
    checked("debootstrap", "--variant=minbase", "--include=python3,python3-venv", "bookworm", folder / "root", mirror)
    checked("tar", "-C", folder / "root", "-cf", folder / "root.tar", ".")
    checked(
        *podman, "import", "--change", "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin", folder / "root.tar", "localhost/base"
    )
    context = fresh_copy(folder / "context")
    checked(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "-w",
        context / "wheels",
        "-r",
        ROOT / "requirements.lock",
        "setuptools",
        "wheel",
    )
    offline = "--pull=never", "--network=none", "--build-arg", "BASE_IMAGE=localhost/base"
    (build,) = commands_with("docker build")
    shell(build.replace("docker build", shlex.join(map(str, [*podman, "build", *offline]))), cwd=context)
    yield podman
    subprocess.run([*map(str, podman), "rmi", "--all", "--force"], capture_output=True)
    shutil.rmtree(folder, ignore_errors=True)


def test_both_levels_as_any_user_with_no_home_network_or_writable_root(podman, local, tmp_path):
    tmp_path.chmod(0o777)
    confined = "--rm", "--pull=never", "--network=none", "--read-only", "--read-only-tmpfs=false", "--user", "1234:1234"
    bare = (
        "--unsetenv-all",
        "--env",
        "HOME=/nonexistent",
        "--volume",
        f"{local.data}:/data:ro",
        "--volume",
        f"{tmp_path}:/out",
    )
    # A host may pin OpenBLAS to other kernels than the processor's own, and those round differently.
    same_blas = [f"--env={name}={value}" for name, value in os.environ.items() if name.startswith("OPENBLAS_")]
    run = *podman, "run", *confined, *LIMITS, *bare, *same_blas, "localhost/bids_fc", "/data", "/out"
    checked(*run, "participant", "--atlas", "/data/atlas", "--nprocs", 2)
    checked(*run, "group")
    assert_same_numbers(tmp_path, local.out)
    assert (tmp_path / "group.html").stat().st_uid == 1234


def test_the_manuals_command_with_a_task_seed_maps_and_sites(podman, tmp_path):
    Study.simulate(tmp_path, "--trials", "--subjects", 8, "--sessions", 1).data.rename(tmp_path / "fmriprep")
    people = table(tmp_path / "fmriprep/participants.tsv")
    people.assign(site=list("AAAABBBB")).to_csv(tmp_path / "fmriprep/participants.tsv", sep="\t", index=False)
    (run,) = commands_with("docker run")
    run = run.replace("docker run", shlex.join(map(str, [*podman, "run", "--pull=never", *LIMITS])))
    task = "--beta-series --conditions attend ignore --seed-maps Occipital_L"
    shell(f"mkdir -p fc; {run} --atlas /data/atlas --estimators ca {task}", cwd=tmp_path)
    shell(f"{run.removesuffix('participant')} group --model condition --harmonize site", cwd=tmp_path)
    strongest = table(one(tmp_path / "fc/group", "*_edges.tsv")).nsmallest(1, "pmodel")
    assert strongest[["region_a", "region_b"]].to_numpy().tolist() == [["Occipital_L", "Occipital_R"]]
    assert table(one(tmp_path / "fc/group", "*meas-ca_harmonization.tsv")).site.tolist() == ["A", "B"]
    assert one(tmp_path / "fc/group", "*seed-OccipitalL_clusters.tsv")


def test_the_definition_file_gives_the_images_environment(podman):
    config = json.loads(checked(*podman, "image", "inspect", "localhost/bids_fc"))[0]["Config"]
    assert config["User"] == "1000" and config["Labels"]["org.opencontainers.image.title"] == "bids_fc"
    head, *parts = re.split(r"^%(\w+)\n", (ROOT / "singularity/bids_fc.def").read_text(), flags=re.MULTILINE)
    sections, dockerfile = dict(zip(parts[::2], parts[1::2])), (ROOT / "Dockerfile").read_text()
    assert f"BASE_IMAGE={head.split()[-1]}\n" in dockerfile
    assert f"ENV {sections['environment'].strip().removeprefix('export ')}\n" in dockerfile
    assert all("sh singularity/install.sh /opt/bids_fc " in text for text in (sections["post"], dockerfile))
    assert sections["runscript"].split()[1:2] == config["Entrypoint"]
    copied = {line.split()[0] for line in sections["files"].strip().splitlines()}
    assert copied | {"wheels"} == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert dict(line.split() for line in sections["labels"].strip().splitlines()).items() <= config["Labels"].items()


def test_hadolint_and_boutiques_accept_our_files():
    assert checked("hadolint", ROOT / "Dockerfile") == ""
    assert "OK" in checked("bosh", "validate", ROOT / "boutiques.json")
