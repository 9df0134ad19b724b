"""The features that make up the service, in the order of the docs page."""

from app.auctions.routes import feature as auctions
from app.billing.routes import feature as billing
from app.campaigns.routes import feature as campaigns
from app.console.routes import feature as console
from app.explain.routes import feature as explain
from app.forecasts.routes import feature as forecasts
from app.reports.routes import feature as reports
from app.sealed_log.routes import feature as sealed_log
from app.service.health import feature as health
from app.statements.routes import feature as statements
from app.topsort.routes import feature as topsort
from app.tracking.routes import feature as tracking

FEATURES = (
    auctions,
    campaigns,
    billing,
    reports,
    tracking,
    statements,
    explain,
    sealed_log,
    forecasts,
    topsort,
    health,
    console,
)
