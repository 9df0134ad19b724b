"""The docs page's examples. None has an id, so each can be run again and again."""

from typing import Any

MIXED: dict[str, Any] = {
    "slots": [
        {"id": "top", "floor_cpm": 5},
        {"id": "side", "floor_cpm": 2, "position_factor": 0.5},
    ],
    "bids": [
        {"advertiser": "acme", "pricing": "cpc", "value": 2.0, "ctr": 0.05},
        {
            "advertiser": "bolt",
            "pricing": "cpc",
            "value": 1.5,
            "max_price": 1.2,
            "ctr": [0.04, 0.03],
            "believed_ctr": [0.06, 0.03],
        },
        {"advertiser": "cora", "pricing": "cpm", "value": [45, 32]},
        {
            "advertiser": "dune",
            "pricing": "cpc",
            "ctr": 0.04,
            "utility": [[0, 3], [0.8, 2], [1.4, 0]],
        },
    ],
}


def _example(summary: str, description: str, slots: int, *bids: dict[str, Any]) -> dict[str, Any]:
    auction = {"slots": [{"id": name} for name in ("top", "side")[:slots]], "bids": list(bids)}
    return {"summary": summary, "description": description, "value": auction}


def _cpc(advertiser: str, value: float, ctr: Any, **more: Any) -> dict[str, Any]:
    return {"advertiser": advertiser, "pricing": "cpc", "value": value, "ctr": ctr, **more}


AUCTIONS = {
    "mixed": {
        "summary": "Two slots, four kinds of bid",
        "description": "acme wins the top slot at 1.12 a click, and bolt the side at 1.066667.",
        "value": MIXED,
    },
    "click_against_impression": _example(
        "CPC against CPM",
        "0.50 a click at 1% is 5.00 per thousand, so acme beats a CPM of 4 and pays 0.40 a click.",
        1,
        _cpc("acme", 0.5, 0.01, ad="creative-17"),
        {"advertiser": "cora", "pricing": "cpm", "value": 4},
    ),
    "own_click_rates": _example(
        "An advertiser with its own click rates",
        "acme expects as many clicks at the side as at the top, so it is given the side.",
        2,
        _cpc("acme", 3, [0.05, 0.02], believed_ctr=[0.05, 0.05]),
        _cpc("bolt", 2, [0.05, 0.02]),
        _cpc("cora", 1, [0.05, 0.02]),
    ),
    "hard_cap": _example(
        "A hard cap sets the price",
        "bolt values the slot most but cannot pay over 1.00. acme pays one micro more.",
        1,
        _cpc("acme", 2, 0.02),
        _cpc("bolt", 5, 0.02, max_price=1),
    ),
    "terms": {
        "summary": "A floor per click, quality and several ads",
        "description": "acme's two ads do not compete, so it pays 0.50. bolt pays the floor.",
        "value": {
            "slots": [
                {"id": "top", "floor_cpc": 0.2},
                {"id": "side", "floor_cpc": 0.2, "position_factor": 0.5},
            ],
            "bids": [
                _cpc("acme", 2, 0.04, ad="boots", quality=1.2),
                _cpc("acme", 1.9, 0.04, ad="sandals"),
                _cpc("bolt", 1, 0.04),
            ],
        },
    },
    "stored_ads": {
        "summary": "Stored ads",
        "description": "Make these ads under *Campaigns* first, or they are `excluded` as unknown.",
        "value": {
            "slots": [{"id": "top", "floor_cpc": 0.1}],
            "candidates": {"ads": ["sku-17", "sku-90"], "ctr": [0.05, 0.04], "quality": [1, 0.8]},
        },
    },
    "tie": _example(
        "A tie, settled by lottery",
        "Three equal bids for two slots. The winners vary by run, unless you add a seed.",
        2,
        *(_cpc(name, 1, [0.05, 0.03]) for name in ("acme", "bolt", "cora")),
    ),
}

BATCHES = {
    "two": {
        "summary": "Two auctions",
        "value": {"auctions": [AUCTIONS[name]["value"] for name in ("hard_cap", "tie")]},
    }
}
