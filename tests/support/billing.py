"""Reading what was billed."""


def spend(server, advertiser, **query):
    return server.get("/v1/reports/spend", params={"advertiser": advertiser, **query}).json()[
        "rows"
    ]
