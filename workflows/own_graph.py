"""The estimator nodes in a Nipype graph of your own: python own_graph.py DERIVATIVES ATLAS WORK"""

import sys
from pathlib import Path

from bids_fc.nodes import EstimateConnectivity, ExtractRegions, find_runs

# isort: split
# After bids_fc, which turns off Nipype's usage reports.
from nipype import Function, Node, Workflow


def strongest_edge(result_file: str) -> str:
    import pickle

    import numpy as np

    with open(result_file, "rb") as stream:
        result = pickle.load(stream)
    first, second = np.unravel_index(np.nanargmax(np.triu(result.estimate, 1)), result.estimate.shape)
    return f"{result.names[first]} and {result.names[second]}: {result.estimate[first, second]:.3f}"


def main(derivatives: str, atlas: str, work: str) -> None:
    name, source = next(iter(find_runs(derivatives, atlas=atlas, confounds="simple").items()))
    extract = Node(ExtractRegions(source=source), name="extract")
    reml = Node(EstimateConnectivity(estimator="reml", options={"solver": "spectral"}), name="reml")
    mine = Node(Function(["result_file"], ["text"], strongest_edge), name="mine")
    workflow = Workflow("my_analysis", base_dir=str(Path(work).absolute()))
    workflow.connect([(extract, reml, [("regions_file",) * 2]), (reml, mine, [("result_file",) * 2])])
    finished = {node.name: node for node in workflow.run().nodes}
    print(f"Strongest edge of {name}: {finished['mine'].result.outputs.text}")


if __name__ == "__main__":
    main(*sys.argv[1:])
