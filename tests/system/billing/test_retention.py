"""A prune that meets an event which came just before its window closed."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from app.billing import retention
from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.core import clock
from harness.in_process import WINDOW, audit, opened
from harness.servers import wait_until
from tests.support.histories import happen
from tests.support.postgresql import holding, waiting_for_locks


@pytest.fixture
def race(postgresql):
    """A database, and the billing of one group: that event, and one of another auction."""
    now = clock.now()
    closed_at = now - clock.MINUTE
    with opened(postgresql) as database:
        happen(database, closed_at - WINDOW, ["old"])
        happen(database, now, ["new"])
        events = [
            ReceivedEvent(name, "top", "click", moment, moment, WINDOW)
            for name, moment in (("old", closed_at), ("new", now))
        ]
        yield database, lambda connection: [each.result for each in bill_events(connection, events)]


def test_a_prune_waits_for_the_event_and_seals_it_first(postgresql, race):
    database, bill = race
    cutoff = clock.now() - WINDOW

    def work(connection):
        results = bill(connection)
        pruning = pool.submit(list, retention.prune(database, cutoff, WINDOW))
        wait_until(lambda: pruning.done() or waiting_for_locks(postgresql))
        return results, pruning

    with ThreadPoolExecutor(1) as pool:
        results, pruning = database.write(work, 60)
    assert ([result.status for result in results], pruning.result()) == (["charged"] * 2, [(1, 0)])
    result = audit(database_url=postgresql)
    assert (result.found, result.entries_of_pruned) == (set(), 1)


def test_a_prune_that_came_first_holds_up_no_other_event(postgresql, race):
    database, bill = race
    with holding(postgresql, "DELETE FROM auctions WHERE id = 'old'"):
        assert [result.status for result in database.write(bill)] == ["unknown", "charged"]
