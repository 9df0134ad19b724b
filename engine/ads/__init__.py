"""Definition 6: ad auctions as matching markets. These names are all that the service uses."""

from engine.ads.best_bids import best_rows
from engine.ads.bids import (
    BidCheck,
    BrokenRule,
    BySlot,
    PackedBids,
    buyer_name,
    check_bids,
    check_curve,
    join_bids,
    pack_bids,
    pack_offer,
    pack_terms,
    with_offers,
)
from engine.ads.clearing import Clearing, Sale, clear
from engine.ads.explanation import (
    BidOutcome,
    Explainer,
    NearMiss,
    bids_by_nearness,
    curve_points,
    highest_bids,
)
from engine.ads.kernel.packed import (
    FULL_PACE,
    MISSING,
    SMALLEST_RATE,
    TERM_BUDGET_CAP,
    TERM_BUYER,
    TERM_OFFER_AT,
    TERM_PACE,
    TERM_QUALITY,
    TERM_RATE,
    Rule,
    is_tiny,
)
from engine.ads.kernel.table import MICROS
from engine.ads.market import ENGINE_VERSION, FIRST_VERSION
from engine.ads.mechanisms import MECHANISMS, Mechanism, outcome_under
from engine.ads.verification import ClaimedSale, Verdict, Verifier, Violation
from engine.errors import TooLargeError
from engine.kernel.edges import Array
from engine.kernel.jit import compiled, leaf, step
from engine.solver import WorkLimit

__all__ = [
    "ENGINE_VERSION",
    "FIRST_VERSION",
    "FULL_PACE",
    "MECHANISMS",
    "MICROS",
    "MISSING",
    "SMALLEST_RATE",
    "TERM_BUDGET_CAP",
    "TERM_BUYER",
    "TERM_OFFER_AT",
    "TERM_PACE",
    "TERM_QUALITY",
    "TERM_RATE",
    "Array",
    "BidCheck",
    "BidOutcome",
    "BrokenRule",
    "BySlot",
    "ClaimedSale",
    "Clearing",
    "Explainer",
    "Mechanism",
    "NearMiss",
    "PackedBids",
    "Rule",
    "Sale",
    "TooLargeError",
    "Verdict",
    "Verifier",
    "Violation",
    "WorkLimit",
    "best_rows",
    "bids_by_nearness",
    "buyer_name",
    "check_bids",
    "check_curve",
    "clear",
    "compiled",
    "curve_points",
    "highest_bids",
    "is_tiny",
    "join_bids",
    "leaf",
    "outcome_under",
    "pack_bids",
    "pack_offer",
    "pack_terms",
    "step",
    "with_offers",
]
