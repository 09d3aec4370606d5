"""What --conditions and --contrast ask for, with the labels that their outputs get."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np

from bids_fc.errors import UsageError
from bids_fc.estimators.contrasts import contrast_weights
from bids_fc.steps.jobs import Contrast

DIGEST_LENGTH = 6  # As in the labels of conditions that look alike.


def of_condition(name: str, conditions: Sequence[str], labels: Mapping[str, str]) -> Contrast:
    return Contrast(expression=name, weights={name: 1.0}, entities={"cond": labels[name]}, compared=tuple(conditions))


def _label(weights: Mapping[str, float], labels: Mapping[str, str]) -> str:
    """Such as "faceMinusHouse". Weights other than those of one mean less another add a digest."""
    sides = [[name for name in sorted(weights) if sign * weights[name] > 0] for sign in (1, -1)]
    label = "Minus".join("And".join(labels[name][0].upper() + labels[name][1:] for name in side) for side in sides)
    label = labels[sides[0][0]][0] + label[1:]
    if all(np.isclose(abs(weights[name]), 1 / len(side)) for side in sides for name in side):
        return label
    return label + hashlib.sha256(repr(sorted(weights.items())).encode()).hexdigest()[:DIGEST_LENGTH]


def _difference(expression: str, conditions: Sequence[str], labels: Mapping[str, str]) -> Contrast:
    found = contrast_weights(expression, conditions).round(12)
    if abs(found.sum()) > 1e-9:
        raise UsageError(
            f"The contrast '{expression}' is no difference, because its weights add up to {found.sum():g} and not to "
            "zero. Write it like 'a - b' or '(a + b)/2 - c'. Each condition has outputs of its own anyway."
        )
    weights = {name: float(weight) for name, weight in zip(conditions, found) if weight}
    return Contrast(
        expression=expression, weights=weights, entities={"diff": _label(weights, labels)}, compared=tuple(weights)
    )


def differences_of(
    expressions: Sequence[str], conditions: Sequence[str], labels: Mapping[str, str]
) -> tuple[Contrast, ...]:
    """The differences of these ``conditions``. One that is written in two ways counts once."""
    by_label: dict[str, Contrast] = {}
    for contrast in (_difference(expression, conditions, labels) for expression in expressions):
        first = by_label.setdefault(contrast.entities["diff"].casefold(), contrast)
        if first.weights != contrast.weights:
            raise UsageError(
                f"The contrasts '{first.expression}' and '{contrast.expression}' would share their outputs' names. "
                "Rename a trial type."
            )
    return tuple(by_label.values())
