"""Making placements and ads with keywords in tests, and a plain matcher to hold the index to."""

import re

from tests.support.catalog import new_ad, new_campaign, new_id, put


def new_placement(server, slots=2, floor_cpc=0.1, **fields):
    terms = [
        {"id": str(n + 1), "floor_cpc": floor_cpc, "position_factor": 1 / (1 + n)}
        for n in range(slots)
    ]
    return put(server, f"placements/{new_id('p')}", **{"slots": terms} | fields)["id"]


def listed_ad(server, placement, **fields):
    """An ad of a new advertiser that shows only on this placement, so that tests keep apart."""
    return new_ad(server, new_campaign(server), **{"placements": [placement]} | fields)["id"]


def winners(answer):
    return [slot["winner"]["ad"] for slot in answer["slots"] if slot["winner"]]


def taking_part(server, **search):
    """The ads that a search finds, from a simulation's explanation."""
    response = server.post("/v1/simulations", json=search)
    assert response.status_code == 200, response.text
    return {bid["ad"] for bid in response.json()["explanation"]["bids"]}


def plainly_matches(keyword, query):
    """For unstemmed words in lower case, by regular expressions."""
    words = keyword.strip('"[]')
    if keyword[0] == "[":
        return words == query
    parts = [words] if keyword[0] == '"' else words.split()
    return all(re.search(rf"\b{part}\b", query) for part in parts)


def is_plainly_found(ad, search):
    keywords, query = ad.get("keywords", []), search.get("query", "")
    positive = [keyword for keyword in keywords if keyword[0] != "-"]
    if (
        ad.get("status") == "paused"
        or search["placement"] not in ad.get("placements", [search["placement"]])
        or ad.get("product") in search.get("without_products", [])
        or any(plainly_matches(keyword[1:], query) for keyword in set(keywords) - set(positive))
    ):
        return False
    if positive:
        return any(plainly_matches(keyword, query) for keyword in positive)
    shared = set(ad.get("categories", [])) & set(search.get("categories", []))
    return bool(shared) or ad.get("product") in search.get("products", [])
