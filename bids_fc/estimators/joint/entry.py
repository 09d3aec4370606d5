"""The registry entry of ``joint``."""

from collections.abc import Iterator

from bids_fc.estimators.entry import Chart, Estimator, Lazy
from bids_fc.estimators.reml.entry import ZHANG
from bids_fc.options import Number, Option, OptionValues, toggle

MAX_FREQUENCY = Option(
    name="max_frequency",
    flag="--joint-max-frequency",
    convert=Number(0, 1000),
    help="the highest frequency that is fitted; 0 keeps all",
    metavar="HZ",
)
REGIONS_ALONE = toggle(
    "regions_alone", "--joint-regions-alone", "do not fit the rest of the brain along with the regions", formerly=True
)


def _describe(options: OptionValues) -> Iterator[str]:
    background = "" if options["regions_alone"] else ", along with any voxels of the brain that lie in none of them"
    yield f"This extension by bids_fc fits that paper's model to all regions at once{background}."
    if options["max_frequency"]:
        yield f"It used the frequencies up to {options['max_frequency']:g} Hz."


ENTRIES = (
    Estimator(
        name="joint",
        title="jointly fitted mixed-model correlation",
        brief="the correlation corrected for noise and region size; report this one",
        function=Lazy("joint.estimator", "joint"),
        citation=ZHANG,
        describe=_describe,
        options=(MAX_FREQUENCY, REGIONS_ALONE),
        in_app={"max_frequency": 0.15},
        has_se=True,
        has_p=True,
        needs=("voxels", "positions"),
        inputs=("background",),
        without_inputs=REGIONS_ALONE,
        min_voxels=5,
        uses_jax=True,
        warm_up=Lazy("joint.stage1", "compile_kernel"),
        baseline="ca",
        charts=(Chart("Reliability and size", x="voxels", y="reliability", x_label="Voxels", y_label="Reliability"),),
        moves_with_length=True,
    ),
)
