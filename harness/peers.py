"""The engine's peers: VCG on SciPy, for plain values with more bids than slots."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

Values = NDArray[np.float64]  # slots × bids, the layout that SciPy solves without a transpose


def bare_assignment(values: Values) -> NDArray[np.intp]:
    return linear_sum_assignment(values, maximize=True)[1]


def textbook_vcg(values: Values) -> Values:
    """One assignment, then one more without each winner."""
    slots, winners = linear_sum_assignment(values, maximize=True)
    won = values[slots, winners]
    prices = np.zeros(len(values))
    for slot, winner in zip(slots, winners, strict=True):
        others = np.delete(values, winner, axis=1)
        best_without = others[linear_sum_assignment(others, maximize=True)].sum()
        prices[slot] = best_without - (won.sum() - won[slot])
    return prices


def expert_vcg(values: Values) -> Values:
    """One assignment, then prices as longest paths from the losers, over the winners alone."""
    slots, winners = linear_sum_assignment(values, maximize=True)
    losers = values.copy()
    losers[:, winners] = 0
    prices = losers.max(axis=1)
    switching_gain = values[:, winners] - values[slots, winners]
    for _ in slots:
        raised = (switching_gain + prices).max(axis=1)
        if (raised == prices).all():
            break
        prices = raised
    return prices
