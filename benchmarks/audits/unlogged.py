"""The service with no log, as the peer that shows what the log costs."""

from unittest.mock import patch

from app.auctions import store as auction_store
from app.cli import main

if __name__ == "__main__":
    with patch.object(auction_store, "enqueue", lambda connection, leaves: None):
        main()
