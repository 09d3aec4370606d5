"""The Nipype interfaces of the participant level. Each only calls a plain function."""

import pickle
from pathlib import Path

from nipype.interfaces.base import BaseInterfaceInputSpec, DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from bids_fc.core.runtime import Runtime
from bids_fc.inputs.extraction import extract_run, run_data
from bids_fc.inputs.parts import read_source
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.formats import matrix_bytes
from bids_fc.pipeline.base import Step, load, store
from bids_fc.steps.differences import write_difference_record
from bids_fc.steps.estimation import estimate_run
from bids_fc.steps.jobs import Job, Method, Preparation
from bids_fc.steps.participant import write_difference, write_estimate, write_run
from bids_fc.steps.seed_maps import estimate_maps, write_maps


class _ExtractInputs(BaseInterfaceInputSpec):
    source = traits.Any(mandatory=True, desc="a run and atlas, as find_runs gives them")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads; the result does not depend on it")


class _ExtractOutputs(TraitedSpec):
    regions_file = File(exists=True, desc="the regions' cleaned voxels, for EstimateConnectivity")


class ExtractRegions(Step):
    """Read a run, and clean the voxels of each region.

    Parameters
    ----------
    source
        One of the values that ``find_runs`` returns.
    num_threads : int

    Returns
    -------
    regions_file : str
        The input of ``EstimateConnectivity``. Its format is private.
    """

    input_spec = _ExtractInputs
    output_spec = _ExtractOutputs

    def step(self, folder: Path) -> dict[str, Path]:
        store(extract_run(self.inputs.source, self.inputs.num_threads), folder / "regions.bin")
        return {"regions_file": folder / "regions.bin"}


class _ReadOutputs(TraitedSpec):
    parts_file = File(exists=True, desc="the cleaned runs, for TakeCondition")


class ReadParts(Step):
    input_spec = _ExtractInputs
    output_spec = _ReadOutputs

    def step(self, folder: Path) -> dict[str, Path]:
        store(read_source(self.inputs.source, self.inputs.num_threads), folder / "parts.bin")
        return {"parts_file": folder / "parts.bin"}


class _ConditionInputs(_ExtractInputs):
    parts_file = File(exists=True, mandatory=True)


class TakeCondition(Step):
    """With ``ReadParts`` before it, it does what ``ExtractRegions`` does."""

    input_spec = _ConditionInputs
    output_spec = _ExtractOutputs

    def step(self, folder: Path) -> dict[str, Path]:
        run = run_data(load(Path(self.inputs.parts_file)), self.inputs.source, self.inputs.num_threads)
        store(run, folder / "regions.bin")
        return {"regions_file": folder / "regions.bin"}


class _EstimateInputs(BaseInterfaceInputSpec):
    regions_file = File(exists=True, mandatory=True, desc="from ExtractRegions")
    estimator = traits.Str(mandatory=True, hash_files=False, desc="its name")
    options = traits.Dict(usedefault=True, hash_files=False, desc="its options, as for bids_fc.estimate")
    device = traits.Enum("auto", "cpu", "gpu", usedefault=True, desc="where JAX computes")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads; the result does not depend on it")
    preparation = traits.Any(desc="wavelets, events and split halves, as the app sets them")


class _EstimateOutputs(TraitedSpec):
    result_file = File(exists=True, desc="a pickled bids_fc.Connectivity")
    matrix_file = File(exists=True, desc="the estimate as a table")


class EstimateConnectivity(Step):
    """Run one estimator.

    Parameters
    ----------
    regions_file : str
        From ``ExtractRegions``.
    estimator : str
        Its name.
    options : dict
        As for ``bids_fc.estimate``. What is left out has the app's default.
    device : {"auto", "cpu", "gpu"}
    num_threads : int

    Returns
    -------
    result_file : str
        A pickled ``Connectivity``.
    matrix_file : str
        Its estimate, as a table of regions × regions.
    """

    input_spec = _EstimateInputs
    output_spec = _EstimateOutputs

    def step(self, folder: Path) -> dict[str, Path]:
        result = estimate_run(
            run=load(Path(self.inputs.regions_file)),
            name=self.inputs.estimator,
            given=dict(self.inputs.options),
            preparation=self.inputs.preparation or Preparation(),
            runtime=Runtime(self.inputs.device, self.inputs.num_threads),
        )
        files = {"result_file": folder / "connectivity.pkl", "matrix_file": folder / "estimate.tsv"}
        files["result_file"].write_bytes(pickle.dumps(result))
        files["matrix_file"].write_bytes(matrix_bytes(result.names, result.estimate))
        return files


class _WriteRunInputs(BaseInterfaceInputSpec):
    provenance = traits.Any(mandatory=True)
    regions_file = File(exists=True, mandatory=True)


class _WriteRunOutputs(TraitedSpec):
    regions_file = traits.Str(desc="handed on, so that estimates are written after their run")


class WriteRun(Step):
    input_spec = _WriteRunInputs
    output_spec = _WriteRunOutputs
    _always_run = True

    def step(self, folder: Path) -> dict[str, Path]:
        write_run(self.inputs.provenance, load(Path(self.inputs.regions_file)))
        return {"regions_file": Path(self.inputs.regions_file)}


class _WriteEstimateInputs(_WriteRunInputs):
    result_file = File(exists=True, mandatory=True)
    rule = traits.Any(mandatory=True)


class WriteEstimate(Step):
    input_spec = _WriteEstimateInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        result = pickle.loads(Path(self.inputs.result_file).read_bytes())
        write_estimate(self.inputs.provenance, load(Path(self.inputs.regions_file)), result, self.inputs.rule)


class _WriteDifferenceOutputs(TraitedSpec):
    folder = traits.Str(desc="handed on, so that estimates are written after their record")


class WriteDifference(Step):
    """The record of a difference, or with a ``method`` its estimate. Its inputs are numbered by condition."""

    input_spec = DynamicTraitedSpec
    output_spec = _WriteDifferenceOutputs
    _always_run = True

    def __init__(self, job: Job, rule: EdgeRule, method: Method | None = None) -> None:
        super().__init__()
        self.job, self.rule, self.method = job, rule, method
        add_traits(self.inputs, ["after", *(f"{kind}{n}" for kind in ("regions", "result") for n in self._numbers)])

    @property
    def _numbers(self) -> range:
        return range(len(self.job.compared))

    def step(self, folder: Path) -> dict[str, Path]:
        runs = [load(Path(getattr(self.inputs, f"regions{number}"))) for number in self._numbers]
        if self.method is None:
            write_difference_record(self.job.provenance, runs)
        else:
            files = [Path(getattr(self.inputs, f"result{number}")) for number in self._numbers]
            write_difference(
                self.job, self.method, self.rule, runs, [pickle.loads(path.read_bytes()) for path in files]
            )
        return {"folder": folder}


class _MapsInputs(BaseInterfaceInputSpec):
    job = traits.Any(mandatory=True)
    regions_file = File(exists=True, mandatory=True)
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class MakeMaps(Step):
    input_spec = _MapsInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        run, runtime = load(Path(self.inputs.regions_file)), Runtime(threads=self.inputs.num_threads)
        write_maps(run, self.inputs.job, estimate_maps(run, self.inputs.job, runtime), runtime)
