"""Whether a campaign's charges, taken in their sequence, were cut to just what was left."""

from collections.abc import Iterator

from app.audit.entries import Campaigns, Entry
from app.audit.parts import TOTAL, Balance, Balances, Finding
from app.campaigns.contents import CampaignContent
from app.core.money import from_nanos


class Accounts:
    """Follows a part's entries, in the log's order, from its opening balances."""

    def __init__(self, openings: Balances, campaigns: Campaigns) -> None:
        self.openings: Balances = {}  # those that were relied on, which the audit then confirms
        self.balances: Balances = {}
        self._stated, self._campaigns = openings, campaigns
        self._versions: dict[str, int] = {}

    def book(self, entry: Entry, ran_under: int | None) -> Iterator[Finding]:
        """`ran_under` is the campaign's version in the entry's auction, unless that is gone."""
        if entry.campaign is None or entry.sequence is None:
            return
        keys = (entry.campaign, TOTAL), (entry.campaign, str(entry.budget_day))
        total, day = map(self._balance, keys)
        if entry.sequence != total.sequence + 1:
            detail = f"It is number {entry.sequence} of {entry.campaign}, after {total.sequence}."
            yield Finding(entry.name, "budget", detail)
        if (version := entry.campaign_version or 0) < self._versions.get(entry.campaign, 0):
            yield Finding(entry.name, "budget", "An earlier entry has a later campaign version.")
        self._versions[entry.campaign] = version
        then, now = (self._campaigns.get((entry.campaign, v)) for v in (ran_under, version))
        if entry.is_charge and then and now:
            yield from _against_budgets(entry, then, now, day.spent, total.spent)
        elif entry.is_charge and ran_under is not None and then is None:
            detail = (
                f"Its auction ran under version {ran_under} of its campaign, which is not there."
            )
            yield Finding(entry.name, "budget", detail)
        self.balances[keys[0]] = Balance(entry.sequence, total.spent + entry.amount_nanos)
        self.balances[keys[1]] = Balance(0, day.spent + entry.amount_nanos)

    def _balance(self, key: tuple[str, str]) -> Balance:
        if key not in self.balances:
            self.openings[key] = self.balances[key] = self._stated.get(key, Balance())
        return self.balances[key]


def _against_budgets(
    entry: Entry, then: CampaignContent, now: CampaignContent, that_day: int, in_all: int
) -> Iterator[Finding]:
    limits = (
        ((then.daily_nanos, now.daily_nanos), that_day),
        ((then.total_nanos, now.total_nanos), in_all),
    )
    left = [max(b or 0 for b in pair) - spent for pair, spent in limits if None not in pair]
    fits = max(0, min([entry.amount_nanos + (entry.waived_nanos or 0), *left]))
    if entry.amount_nanos != fits:
        amounts = f"It charges {from_nanos(entry.amount_nanos)}, and {from_nanos(fits)} fits"
        yield Finding(entry.name, "budget", f"{amounts} the budgets of {entry.campaign}.")
