"""Definition 6: ad auctions as matching markets. These names are all that the service uses."""

from engine.ads.bids import MICROS, click_rate
from engine.ads.clearing import ENGINE_VERSION, Clearing, clear
from engine.ads.explanation import Fate, Reasons, explain
from engine.ads.rivals import MECHANISMS, Mechanism, envy
from engine.ads.verification import Finding, check_exactly, check_outcome, mispriced
from engine.errors import TooLargeError
from engine.kernel.check import Flaw
from engine.kernel.edges import NONE, Array, Edges
from engine.solver import Budget

__all__ = [
    "ENGINE_VERSION",
    "MECHANISMS",
    "MICROS",
    "NONE",
    "Array",
    "Budget",
    "Clearing",
    "Edges",
    "Fate",
    "Finding",
    "Flaw",
    "Mechanism",
    "Reasons",
    "TooLargeError",
    "check_exactly",
    "check_outcome",
    "clear",
    "click_rate",
    "envy",
    "explain",
    "mispriced",
]
