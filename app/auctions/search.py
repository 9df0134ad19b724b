"""Finds the stored ads for an auction on a placement, with their learned click rates.

The found ads are listed after the named candidates, and are judged and cleared just as those are.
If they are many, the auction keeps only the best of them, which changes no winner and no price.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from msgspec.structs import replace

from app.auctions.ad_table import AdTable
from app.auctions.eligibility import CandidateRows, EligibleAds, ExclusionReason, gather
from app.auctions.participants import all_bids, set_product_quality
from app.auctions.record import PlacementUsed
from app.auctions.request import AuctionRequest
from app.campaigns.models import PlacementContent
from app.listings.index import Search
from app.listings.tokenizer import Tokenizer, hash_id
from clearslot.wire.auctions import Auction
from clearslot.wire.fields import Name
from engine.ads import MISSING, TERM_QUALITY, TERM_RATE, Array, WorkLimit, best_rows

MOST_KEPT = 200  # found ads in a record, unless more could win or set a price


def search_of(auction: Auction, tokenizer: Tokenizer) -> Search:
    """Turns a request's query, products and categories into what the index looks up."""
    query = "" if auction.query is None else str(auction.query)
    ids = [hash_id("product", name) for name in auction.products or ()]
    ids += [hash_id("category", name) for name in auction.categories or ()]
    without = [hash_id("product", name) for name in auction.without_products or ()]
    placement = hash_id("placement", str(auction.placement))
    return Search(placement, tokenizer.tokens(query), b"".join(ids), b"".join(without))


def find_candidates(
    request: AuctionRequest,
    placement: PlacementContent,
    named: Array,
    table: AdTable,
    rates_of: Callable[[PlacementContent, Array, Array, int], Array],
    now: int,
) -> CandidateRows:
    """The `named` rows of the table, and after them those that the request's search finds.

    `rates_of` gives their learned click rates, as `ClickRates.rates` does.
    """
    ads = table.columns.rows
    search = search_of(request.auction, table.tokenizer)
    found, ruled_out = table.index.find(search, ads["listing"][named])
    if groups := request.auction.category_groups:
        found = _found_in_every_group(groups, search, table, ads["listing"][named])
    rows = np.concatenate((named, found)) if len(named) else found
    learned = rates_of(placement, ads, rows, now)
    terms = request.terms_with(len(found))
    np.copyto(terms[TERM_RATE], learned, where=terms[TERM_RATE] == MISSING)
    if request.auction.product_quality:
        set_product_quality(request, table.columns, rows, terms)

    untargeted = np.zeros(len(rows), np.bool_)
    if len(placement.pricing) == 1:
        untargeted = ads["is_cpc"][rows] != ("cpc" in placement.pricing)
    untargeted[: len(named)] |= ruled_out
    if request.auction.only_with_product:
        details = table.columns.details
        untargeted |= np.array([not details[row].product for row in rows.tolist()], np.bool_)
    return CandidateRows(
        table.columns, rows, terms, untargeted * ExclusionReason.NOT_TARGETED.value
    )


def _found_in_every_group(
    groups: list[list[Name]], search: Search, table: AdTable, named: Array
) -> Array:
    """Runs the search once with each group of categories, and keeps the ads that all runs find."""
    finds = []
    for group in groups:
        ids = search.ids + b"".join([hash_id("category", name) for name in group])
        finds.append(table.index.find(search._replace(ids=ids), named)[0].copy())
    return reduce(partial(np.intersect1d, assume_unique=True), finds)


def drop_excluded_and_repeated(eligible: EligibleAds, named: int, table: AdTable) -> EligibleAds:
    """Drops the found ads that cannot take part, since no answer or record lists them.

    Among many, it also drops all but the first of a buyer's ads that bid exactly alike, as a new
    catalogue's do. Only that one could win.
    """
    places = eligible.taking_part(named)
    if len(places) > MOST_KEPT:
        ads, rows = eligible.ads.rows, eligible.rows[places]
        bids = ads["bid_hash"][rows], eligible.terms[TERM_QUALITY, places].view(np.int64)
        keys = np.column_stack((*bids, *eligible.rates_paces_and_caps(places)))
        places = places[~table.index.repeated_bids(ads["listing"][rows], keys)]
    return eligible.only(named, places)


def keep_best_found(
    request: AuctionRequest, eligible: EligibleAds, seed: int, limit: WorkLimit
) -> EligibleAds:
    """Keeps the best of the found ads, and writes them and the placement in the resolution."""
    assert request.placement is not None
    named, inline = len(request.candidates), len(request.auction.bids or ())
    if len(eligible.rows) - named > MOST_KEPT:
        bids = all_bids(request, eligible, gather(eligible))
        rows = best_rows(request.slots, bids, seed, limit, inline + named, MOST_KEPT)
        eligible = eligible.only(named, rows - inline)
    details, rates = eligible.ads.details, eligible.terms[TERM_RATE]
    is_learned = np.ones(len(rates), np.bool_)
    is_learned[:named] = request.candidate_terms[TERM_RATE] == MISSING
    found = [details[row].ad for row in eligible.rows[named:].tolist()]
    used = PlacementUsed(request.placement.id, request.placement.version, request.slots)
    learned = rates[is_learned].tolist()
    resolution = replace(eligible.resolution, placement=used, found=found, rates=learned)
    return replace(eligible, resolution=resolution)
