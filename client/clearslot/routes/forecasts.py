"""Routes that answer "what if"."""

from clearslot.calls import Call, Id, Time, json_of, route
from clearslot.wire.forecasts import Landscape


class ForecastRoutes:
    @route("GET", "/v1/ads/{id}/landscape")
    def landscape(self, ad_id: Id, *, start: Time = None, end: Time = None) -> Call[Landscape]:
        """What an ad would have won and spent at other values."""
        return Call(json_of(Landscape), ad_id, {"from": start, "to": end})
