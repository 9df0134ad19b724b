"""Competitive equilibria of two-sided matching markets with non-transferable utilities.

The reference implementation of the paper by Alaei, Jain and Malekian. Only the names exported here
are public; docs/reference/library.md maps the paper to them.

>>> lowest_equilibrium(Market.from_values([[5, 3], [4, 1]]))
Equilibrium(prices=(2.0, 0.0), utilities=(3.0, 2.0), matching=(1, 0))
"""

from engine.errors import MarketError, NoEquilibriumError, TooLargeError
from engine.paper.ascending import ascending_auction
from engine.paper.demand import (
    demanded_goods,
    demanding_buyers,
    is_highest,
    is_lowest,
    rematch,
    supporting_matching,
)
from engine.paper.extremes import highest_equilibrium, lowest_equilibrium
from engine.paper.induced import induced_prices, induced_utilities
from engine.paper.inductive import inductive_equilibrium
from engine.paper.lattice import bounded_equilibrium, equilibrium_between, join, meet
from engine.paper.market import Market
from engine.paper.outcome import Equilibrium
from engine.paper.sellers import CanonicalForm

__all__ = [
    "CanonicalForm",
    "Equilibrium",
    "Market",
    "MarketError",
    "NoEquilibriumError",
    "TooLargeError",
    "ascending_auction",
    "bounded_equilibrium",
    "demanded_goods",
    "demanding_buyers",
    "equilibrium_between",
    "highest_equilibrium",
    "induced_prices",
    "induced_utilities",
    "inductive_equilibrium",
    "is_highest",
    "is_lowest",
    "join",
    "lowest_equilibrium",
    "meet",
    "rematch",
    "supporting_matching",
]
