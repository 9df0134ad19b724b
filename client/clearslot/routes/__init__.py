"""Every /v1 route, as a method of both clients. A new route needs one method here, and no more."""

from clearslot.routes.auctions import AuctionRoutes
from clearslot.routes.billing import BillingRoutes
from clearslot.routes.campaigns import CampaignRoutes
from clearslot.routes.forecasts import ForecastRoutes
from clearslot.routes.log import LogRoutes
from clearslot.routes.statements import StatementRoutes
from clearslot.routes.tracking import TrackingRoutes


class Routes(
    AuctionRoutes,
    BillingRoutes,
    CampaignRoutes,
    ForecastRoutes,
    LogRoutes,
    StatementRoutes,
    TrackingRoutes,
):
    """`start` and `end` are the routes' `from` and `to`: `start` is included, and `end` is not."""
