"""The service with no log, as the peer that shows what the log costs."""

from unittest.mock import patch

from app.auctions import store as storing
from app.cli import main

if __name__ == "__main__":
    with patch.object(storing, "enqueue", lambda connection, leaves: None):
        main()
