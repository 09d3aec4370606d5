"""The Nipype interfaces of the group level. Each only calls a plain function.

All run every time, because their true inputs are the many files that a plan names.
"""

from pathlib import Path

from nipype.interfaces.base import BaseInterfaceInputSpec, File, InputMultiObject, TraitedSpec, traits

from bids_fc.pipeline.base import Step
from bids_fc.steps.group import analyse_cohort, compare_estimators, write_cohort, write_group_page
from bids_fc.steps.storage import load, store


class _AnalyseInputs(BaseInterfaceInputSpec):
    plan = traits.Any(mandatory=True, nohash=True)
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _Analysed(TraitedSpec):
    analysed_file = traits.Str(desc="a cohort's plan and results")


class AnalyseCohort(Step):
    input_spec = _AnalyseInputs
    output_spec = _Analysed
    _always_run = True

    def blas_threads(self) -> int:
        return int(self.inputs.num_threads)

    def step(self, folder: Path) -> dict[str, Path]:
        store(analyse_cohort(self.inputs.plan), folder / "analysed.bin")
        return {"analysed_file": folder / "analysed.bin"}


class _WriteInputs(BaseInterfaceInputSpec):
    analysed_file = File(exists=True, mandatory=True)


class WriteCohort(Step):
    """Its input is handed on, so that estimators are compared after their own files are written."""

    input_spec = _WriteInputs
    output_spec = _Analysed
    _always_run = True

    def step(self, folder: Path) -> dict[str, Path]:
        write_cohort(load(Path(self.inputs.analysed_file)))
        return {"analysed_file": Path(self.inputs.analysed_file)}


class _CompareInputs(BaseInterfaceInputSpec):
    analysed_files = InputMultiObject(File(exists=True), mandatory=True)


class CompareEstimators(Step):
    input_spec = _CompareInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        compare_estimators([load(Path(path)) for path in self.inputs.analysed_files])


class _PageInputs(BaseInterfaceInputSpec):
    output = traits.Any(mandatory=True)
    label = traits.Any(None, usedefault=True)


class WriteGroupPage(Step):
    input_spec = _PageInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        write_group_page(self.inputs.output, self.inputs.label)
