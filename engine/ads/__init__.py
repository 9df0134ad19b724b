"""Definition 6: ad auctions as matching markets. These names are all that the service uses."""

from engine.ads.bids import Lineup, Survey, buyer_name, pack_offers, pack_rates, survey_of
from engine.ads.clearing import Clearing, Sale, clear
from engine.ads.explanation import Fate, NearMiss, Reasons
from engine.ads.kernel.packed import FULL_PACE
from engine.ads.kernel.table import MICROS
from engine.ads.market import ENGINE_VERSION, FIRST_VERSION
from engine.ads.pictures import bids_by_nearness, curve_points, highest_bids
from engine.ads.rivals import MECHANISMS, Mechanism, outcome_under
from engine.ads.verification import Claim, Verdict, Verifier, Wrong
from engine.errors import TooLargeError
from engine.solver import WorkLimit

__all__ = [
    "ENGINE_VERSION",
    "FIRST_VERSION",
    "FULL_PACE",
    "MECHANISMS",
    "MICROS",
    "Claim",
    "Clearing",
    "Fate",
    "Lineup",
    "Mechanism",
    "NearMiss",
    "Reasons",
    "Sale",
    "Survey",
    "TooLargeError",
    "Verdict",
    "Verifier",
    "WorkLimit",
    "Wrong",
    "bids_by_nearness",
    "buyer_name",
    "clear",
    "curve_points",
    "highest_bids",
    "outcome_under",
    "pack_offers",
    "pack_rates",
    "survey_of",
]
