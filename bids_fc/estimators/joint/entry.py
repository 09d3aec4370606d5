"""The registry entry of ``joint``."""

from bids_fc.estimators.entry import Chart, Deferred, Estimator
from bids_fc.estimators.options import Option, number, switch
from bids_fc.estimators.reml.entry import ZHANG

MAX_FREQUENCY = Option(
    name="max_frequency",
    flag="--joint-max-frequency",
    convert=number(0, 1000),
    default=None,
    help="faster frequencies are left out; 0 is off",
    metavar="HZ",
)
REGIONS_ALONE = Option(
    name="regions_alone",
    flag="--joint-regions-alone",
    convert=switch,
    default=False,
    help="do not fit the rest of the brain along with the regions",
    formerly=True,
)

ENTRIES = (
    Estimator(
        name="joint",
        title="jointly fitted mixed-model correlation",
        function=Deferred("joint.estimator", "joint"),
        citation=ZHANG,
        remark="This is an extension by bids_fc, which fits that paper's model to all regions at once.",
        options=(MAX_FREQUENCY, REGIONS_ALONE),
        in_app={"max_frequency": 0.15},
        has_se=True,
        has_p=True,
        needs=("voxels", "positions"),
        inputs=("background",),
        min_voxels=5,
        uses_jax=True,
        warm_up=Deferred("joint.stage1", "compile_kernel"),
        baseline="ca",
        charts=(Chart("Reliability and size", x="voxels", y="reliability", x_label="Voxels", y_label="Reliability"),),
        moves_with_length=True,
    ),
)
