"""The work that one answer may do. It is counted, not timed, so that an answer is repeatable."""

from app.auctions.clearing import solve
from app.auctions.roster import Roster
from app.core.errors import OverBudgetError
from engine.ads import Budget, Clearing

# All in the solver's steps, which take a few nanoseconds each.
_STEPS = 1_000_000_000
_MOST_FOR_ONE = _STEPS // 4  # one huge auction must not be the whole sample
_PER_BYTE_READ = 1
_PER_BYTE_PARSED = 8
_PER_QUERY = 200_000
_PER_ROW = 4000
_PER_SOLVE = 35_000
_PER_BID = 100
_PER_CELL = 15
_BYTES_PER_OFFER = 48  # of one value; a curve counts as several


class Allowance:
    """`budget` is what the auction in hand may still take."""

    def __init__(self) -> None:
        self._left = _STEPS
        self.budget = Budget(_MOST_FOR_ONE)

    @property
    def used_by_auction(self) -> int:
        return _MOST_FOR_ONE - max(self.budget.left, 0)

    @property
    def is_spent(self) -> bool:
        return self._left <= self.used_by_auction

    def next_auction(self, bytes_read: int = 0) -> None:
        self._left -= self.used_by_auction + _PER_BYTE_READ * bytes_read
        self.budget = Budget(_MOST_FOR_ONE)

    def count_query(self, rows: int) -> None:
        self._left -= _PER_QUERY + _PER_ROW * rows

    def count_parsing(self, size: int) -> None:
        self._left -= _PER_BYTE_PARSED * size

    def spend(self, steps: int) -> None:
        """Call it before the work. Raises OverBudgetError if the auction in hand is too large."""
        if steps > self.budget.left:
            raise OverBudgetError("This auction is too large to try again and again.")
        self.budget.spend(steps)

    def solve(self, roster: Roster, seed: int) -> Clearing:
        lineup = roster.lineup
        cells = len(roster.request.slots) * len(lineup.offers) // _BYTES_PER_OFFER
        self.spend(_PER_SOLVE + _PER_BID * len(lineup.buyers) + _PER_CELL * cells)
        return solve(roster, self.budget, seed)
