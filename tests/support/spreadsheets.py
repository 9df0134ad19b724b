"""A small spreadsheet of ads, and how to upload and recognise it."""

SHEET = """ad,campaign,advertiser,pricing,value,daily_budget,starts_at,believed_ctr
ID-1,ID,Café,cpc,1.5,1250.5,2026-03-01,0.05
ID-2,ID,Café,cpm,0.125,1250.5,2026-03-01,
"""


def upload(server, text, name="", codec="utf-8", **query):
    return server.post(
        "/v1/ads/import", content=text.replace("ID", name).encode(codec), params=query
    )


def counts(response, kind="ads"):
    assert response.status_code == 200, response.text
    return tuple(response.json()[kind].values())


def assert_is_the_sheet(server, name):
    ads = server.get(f"/v1/ads?campaign={name}").json()["items"]
    assert [(ad["advertiser"], ad["pricing"], ad["value"], ad["believed_ctr"]) for ad in ads] == [
        ("Café", "cpc", 1.5, 0.05),
        ("Café", "cpm", 0.125, None),
    ]
    campaign = server.get(f"/v1/campaigns/{name}").json()
    assert (campaign["daily_budget"], campaign["starts_at"][:13]) == ("1250.50", "2026-03-01T00")
