"""What a key may do."""

from enum import StrEnum


class Role(StrEnum):
    """A set of routes that a key may call. A key may have several roles."""

    SERVE = "serve"  # clear auctions and bill events, but read nothing that is stored
    MANAGE = "manage"  # read and write campaigns and ads
    FINANCE = "finance"  # close periods, give credits, and read them and their statements
    TRACK = "track"  # report events in Topsort's form, and nothing else, so it may stand in a page
    AUDIT = "audit"  # read everything, but store nothing
