"""Routes that answer "what if"."""

from clearslot.calls import Call, Id, Time, json_of, route
from clearslot.wire.forecasts import Diagnosis, Landscape


class ForecastRoutes:
    @route("GET", "/v1/ads/{id}/landscape")
    def landscape(self, ad_id: Id, *, start: Time = None, end: Time = None) -> Call[Landscape]:
        """What an ad would have won and spent at other values."""
        return Call(json_of(Landscape), ad_id, {"from": start, "to": end})

    @route("GET", "/v1/ads/{id}/diagnosis")
    def diagnose(
        self, ad_id: Id, *, placement: Id, query: str | None = None, category: Id | None = None
    ) -> Call[Diagnosis]:
        """Whether an ad would show for a search right now, and if not, why."""
        search = {"placement": placement, "query": query, "category": category}
        return Call(json_of(Diagnosis), ad_id, search)
