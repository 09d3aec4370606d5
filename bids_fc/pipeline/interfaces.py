"""Nipype interfaces. Each only calls a plain function."""

import contextlib
import pickle
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from bids_fc.dataset.formats import matrix_bytes
from bids_fc.errors import as_user_error
from bids_fc.estimators.runtime import Runtime
from bids_fc.pipeline.console import throttled
from bids_fc.pipeline.estimation import estimate_run
from bids_fc.pipeline.extraction import extract_to_file, load_extracted
from bids_fc.pipeline.jobs import Method
from bids_fc.pipeline.run_outputs import write_estimate, write_regions
from bids_fc.pipeline.subject import finish_subject

FAILURE_FILE = "failure.pkl"


class _Step(SimpleInterface, ABC):
    """Leaves a failure's message in the node's folder, where the main process finds it under any plugin."""

    output_spec = TraitedSpec

    @abstractmethod
    def step(self, folder: Path) -> dict[str, Any] | None:
        """Do the node's work in ``folder``, and return its outputs."""

    def _run_interface(self, runtime: Any) -> Any:
        try:
            with threadpool_limits(1):
                self._results.update(self.step(Path(runtime.cwd)) or {})
        except Exception as error:
            with contextlib.suppress(OSError):
                Path(runtime.cwd, FAILURE_FILE).write_bytes(pickle.dumps(as_user_error(error)))
            raise
        return runtime


class _ExtractInputs(BaseInterfaceInputSpec):
    source = traits.Any(mandatory=True, desc="a run and atlas, as find_runs gives them")


class _ExtractOutputs(TraitedSpec):
    regions_file = File(exists=True, desc="the regions' cleaned voxels, for EstimateConnectivity")


class ExtractRegions(_Step):
    """Read a run, and clean the voxels of each region."""

    input_spec = _ExtractInputs
    output_spec = _ExtractOutputs

    def step(self, folder: Path) -> dict[str, Any]:
        extract_to_file(self.inputs.source, folder / "regions.bin")
        return {"regions_file": str(folder / "regions.bin")}


class _EstimateInputs(BaseInterfaceInputSpec):
    regions_file = File(exists=True, mandatory=True, desc="from ExtractRegions")
    estimator = traits.Str(mandatory=True, hash_files=False, desc="its name, such as reml")
    options = traits.Dict(usedefault=True, hash_files=False, desc="its options, as for bids_fc.estimate")
    device = traits.Enum("auto", "cpu", "gpu", usedefault=True, desc="where JAX computes")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads; the result does not depend on it")
    preparation = traits.Any(desc="wavelets, events and split halves, as the app sets them")


class _EstimateOutputs(TraitedSpec):
    result_file = File(exists=True, desc="a pickled bids_fc.Connectivity")
    matrix_file = File(exists=True, desc="the estimate as a table")


class EstimateConnectivity(_Step):
    """Run one estimator."""

    input_spec = _EstimateInputs
    output_spec = _EstimateOutputs

    def step(self, folder: Path) -> dict[str, Any]:
        inputs, extracted = self.inputs, load_extracted(Path(self.inputs.regions_file))
        progress = throttled(f"{extracted.source.bold.name}: {inputs.estimator}")
        method = Method(inputs.estimator, dict(inputs.options), *(inputs.preparation or ()))
        result = estimate_run(extracted, method, Runtime(inputs.device, inputs.num_threads, progress))
        (folder / "connectivity.pkl").write_bytes(pickle.dumps(result))
        (folder / "estimate.tsv").write_bytes(matrix_bytes(result.names, result.estimate))
        return {"result_file": str(folder / "connectivity.pkl"), "matrix_file": str(folder / "estimate.tsv")}


class _WriteRegionsInputs(BaseInterfaceInputSpec):
    job = traits.Any(mandatory=True)
    regions_file = File(exists=True, mandatory=True)


class _WriteRegionsOutputs(TraitedSpec):
    regions_file = traits.Str(desc="handed on, so that estimates are written after their regions")


class WriteRegions(_Step):
    input_spec = _WriteRegionsInputs
    output_spec = _WriteRegionsOutputs
    _always_run = True

    def step(self, folder: Path) -> dict[str, Any]:
        write_regions(self.inputs.job, load_extracted(Path(self.inputs.regions_file)))
        return {"regions_file": self.inputs.regions_file}


class _WriteEstimateInputs(_WriteRegionsInputs):
    result_file = File(exists=True, mandatory=True)
    estimator = traits.Str(mandatory=True)
    rule = traits.Any(mandatory=True)


class WriteEstimate(_Step):
    input_spec = _WriteEstimateInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        inputs, result = self.inputs, pickle.loads(Path(self.inputs.result_file).read_bytes())
        write_estimate(inputs.job, inputs.estimator, load_extracted(Path(inputs.regions_file)), result, inputs.rule)


class _FinishInputs(BaseInterfaceInputSpec):
    task = traits.Any(mandatory=True)


class FinishSubject(_Step):
    input_spec = _FinishInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        finish_subject(self.inputs.task)
