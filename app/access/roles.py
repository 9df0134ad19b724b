"""What a key may do."""

from enum import StrEnum


class Role(StrEnum):
    SERVE = "serve"  # clear auctions and bill events, but read nothing that is stored
    AUDIT = "audit"  # read everything, but store nothing
