"""Spreadsheets of ads: as people save them, as they get them wrong, and as we write them."""

import json
from random import Random

import pytest

from app.campaigns.editing import Edit, apply
from app.campaigns.spreadsheets.escaping import escape_cell, unescape_cell
from app.campaigns.spreadsheets.importing import import_sheet
from app.campaigns.spreadsheets.options import ImportOptions
from app.core.errors import InvalidError
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from harness.servers import sql
from tests.support.catalog import faults_of, new_ad, new_campaign, new_id
from tests.support.spreadsheets import SHEET, assert_is_the_sheet, counts, upload

SEMICOLONS = SHEET.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")
SPELLINGS = {
    "bom": "\ufeff" + SHEET,
    "old Mac": SHEET.replace("\n", "\r"),
    "tabs": SHEET.replace(",", "\t"),
    "spaces": SHEET.replace(",", " , "),
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "decimal commas": COMMAS,
    "grouped by points": COMMAS.replace("1250", "1.250"),
    "grouped by spaces": COMMAS.replace("1250", "1\u202f250"),
    "grouped by commas": SHEET.replace("1250.5", '"1,250.50"'),
    "blank rows": SHEET.replace("\n", "\n,,,\n  \n"),
    "empty column": SHEET.replace("\n", ",\n"),
    "title": "Our ads, March\n\n" + SHEET,
    "headings": SHEET.replace("daily_budget", "Daily Budget ").replace("ad,", "AD,"),
    "keywords": SHEET.replace("cpc", "\uff23PC"),
    "accents apart": SHEET.replace("é", "e\u0301", 1),
    "percent": SHEET.replace("0.05", "5%"),
    "dates": SHEET.replace("2026-03-01", "2026/3/1 0:00", 1).replace("2026-03-01", "01.03.2026"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_is_read_as_spreadsheets_save_it(api, spelling):
    name = new_id()
    assert counts(upload(api, SPELLINGS[spelling], name)) == (2, 0, 0)
    assert_is_the_sheet(api, name)


def test_a_code_page_is_named_and_never_guessed(api):
    refused = upload(api, SHEET, name := new_id(), "cp1252")
    assert refused.status_code == 400
    assert "line 2 has the byte 0xE9" in refused.json()["detail"]
    assert "/encoding" in faults_of(upload(api, SHEET, name, encoding="rot13"))
    assert counts(upload(api, SHEET, name, "cp1252", encoding="windows-1252")) == (2, 0, 0)
    for codec in ("utf-16", "utf-16-be", "utf-8-sig"):
        assert counts(upload(api, SHEET, name, codec, encoding="cp1252")) == (0, 0, 2)
    assert_is_the_sheet(api, name)


@pytest.mark.parametrize(
    ("separator", "value", "budget", "decimal", "expected"),
    [
        (",", "2", "1.250", None, "1.25"),
        (",", "2.5", '"1,250"', None, "1250.00"),
        (",", "2", '"1,250"', None, None),
        (";", "2,5", "1.250", None, "1250.00"),
        (";", "2,5", "1,250", None, "1.25"),
        (";", "2", "1.250", None, None),
        (";", "2", "1.250", "comma", "1250.00"),
        ("\t", "2", "1.250", "point", "1.25"),
    ],
)
def test_a_number_with_two_readings(api, separator, value, budget, decimal, expected):
    headings = ("ad", "campaign", "advertiser", "pricing", "value", "daily_budget")
    text = "\n".join(map(separator.join, (headings, ("ID", "ID", "a", "cpc", value, budget))))
    response = upload(api, text, name := new_id(), **{"decimal": decimal} if decimal else {})
    if expected:
        assert api.get(f"/v1/campaigns/{name}").json()["daily_budget"] == expected
    else:
        assert "`decimal` option" in faults_of(response)["/rows/2/daily_budget"]


def test_a_column_left_out_changes_nothing_and_an_empty_cell_clears(server):
    campaign = new_campaign(server, daily_budget=5, total_budget=50, time_zone="Asia/Tokyo")
    ad = new_ad(server, campaign, value={"top": 1, "side": 2}, max_price=1, group="g")
    text = "ad,max_price,value,total_budget,ends_at,campaign_status\n"
    text += 'ID,,"{""top"":3}",,2040-01-02,paused'
    for dry_run in (True, False):
        assert server.get(f"/v1/ads/{ad['id']}").json() == ad
        response = upload(server, text, ad["id"], dry_run=dry_run)
        assert (counts(response), counts(response, "campaigns")) == ((0, 1, 0), (0, 1, 0))
    now = server.get(f"/v1/ads/{ad['id']}").json()
    changes = {
        "max_price": None,
        "value": {"top": 3},
        "version": 2,
        "created_at": now["created_at"],
    }
    assert now == ad | changes
    now = server.get(f"/v1/campaigns/{campaign['id']}").json()
    assert (now["daily_budget"], now["total_budget"], now["status"]) == ("5.00", None, "paused")
    assert now["ends_at"] == "2040-01-01T15:00:00.000000Z"


def test_every_bad_cell_is_named_and_nothing_is_stored(server):
    text = """ad,campaign,advertiser,pricing,value,daily_budget,campaign_status
ID-1,ID,a,cpc,1,50,
ID-2,ID,a,cpc,1,50.00,Active

ID-3,ID,a,cpc,1,60,
ID-4,ID,a,cpx,$1,50,
ID-1,ID,a,cpc,1,50,
ID-5,ID,a,cpc,1,5,50,
ID-6,ID,a,cpc,1
ID-7,ID-b,,cpc,{top:1},50,gone
1E+11,ID,a,cpc,1,50,
ID-8,,a,cpc,1,50,
"""
    faults = faults_of(upload(server, text, name := new_id()))
    places = "5/daily_budget 6/pricing 6/value 7/ad 8 9 10/campaign_status 10/advertiser 10/value"
    assert list(faults) == [f"/rows/{place}" for place in f"{places} 11/ad 12/campaign".split()]
    assert '"60" here, but "50" in row 2' in faults["/rows/5/daily_budget"]
    assert server.get(f"/v1/campaigns/{name}").status_code == 404
    assert server.get(f"/v1/ads/{name}-1").status_code == 404


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("PK\x03\x04", "workbook"),
        ("id,value\nx,1", 'headed "ad"'),
        ("ad,value,Value\n", "Two columns"),
        ("ad,max_prise\n", 'mean "max_price"'),
        ("ad,Budget (EUR)\n", 'mean "daily_budget"'),
        ("ad,Daily limit\n", 'mean "daily_budget"'),
        ('ad,group\nx,"open\ny,z\n', "Row 2 has a cell whose quotes"),
        ("ad,value\nnobody,1", 'No ad has the id "nobody"'),
        (SHEET.replace("2026-03-01", "1/3/2026"), "could be 2026-03-01 or 2026-01-03"),
        (SHEET.replace("ID-2,ID", "ID-2,ID."), "would be a second campaign"),
        ("ad\n" + "!\n" * 1500, "1,000 faults, where checking stopped"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_a_file_that_cannot_be_read_says_why(api, text, words):
    response = upload(api, text, new_id())
    assert response.status_code in (400, 422)
    assert words in response.json()["detail"]


def test_what_is_passed_over_is_reported(api):
    text = "March\nad,campaign,advertiser,pricing,value,notes,#price\nID,ID,a,cpc,1,,"
    title, column = upload(api, text, new_id()).json()["warnings"]
    assert ("Row 1" in title, '"notes"' in column) == (True, True)


@pytest.mark.parametrize(
    ("starts", "ends", "query", "expected"),
    [
        ("1/3/2026", "31/3/2026", {}, "2026-03-01"),
        ("1/3/2026", "3/31/2026 9:00", {}, "2026-01-03"),
        ("1/3/2026", "", {"dates": "mdy"}, "2026-01-03"),
        ("1-Mar-2026", '"April 2, 2026"', {}, "2026-03-01"),
    ],
)
def test_the_order_of_day_and_month(api, starts, ends, query, expected):
    text = f"ad,campaign,advertiser,pricing,value,starts_at,ends_at\nID,ID,a,cpc,1,{starts},{ends}"
    upload(api, text, name := new_id(), **query).raise_for_status()
    assert api.get(f"/v1/campaigns/{name}").json()["starts_at"][:10] == expected


def test_any_text_comes_back_from_its_guarded_cell():
    random = Random(0)
    for _ in range(5000):
        text = "".join(random.choices("'' =+-@\uff1dae\u0301\xa0", k=random.randrange(5)))
        assert unescape_cell(escape_cell(text)) == text
        assert not escape_cell(text).lstrip().startswith(tuple("=+-@\uff1d"))


@pytest.mark.parametrize(
    ("field", "cell", "words"),
    [
        ("keywords", "boots|#NAME?", '"#NAME?" is a formula\'s error'),
        ("keywords", '"boots\r\n #N/A \r\nshoes"', '"#N/A" is a formula\'s error'),
        ("categories", "17|4.00638E+12", '"4.00638E+12" is an id'),
    ],
)
def test_a_damaged_item_of_a_list_is_refused_unless_an_export_wrote_it(api, field, cell, words):
    campaign = new_campaign(api)
    items = [item.strip() for item in cell.strip('"').replace("\r\n", "|").split("|")]
    ad = new_ad(api, campaign, **{field: items})["id"]
    assert words in " ".join(faults_of(upload(api, f"ad,{field}\nID,{cell}", ad)).values())
    exported = api.get("/v1/ads", params={"format": "csv", "campaign": campaign["id"]}).text
    assert counts(upload(api, exported)) == (0, 0, 1)


def test_what_others_write_during_an_import_is_kept(database):
    settings = Settings(database_url=database)
    with Database(settings) as store:
        migrate(store)

        def run(text, *meanwhile):
            waiting = list(meanwhile)

            def watch(stage, *_):
                while stage == "Storing" and waiting:
                    waiting.pop()()

            return import_sheet(store, settings, text.encode(), ImportOptions(), watch)

        def edit(kind, name, merge=True, **fields):
            return lambda: store.write(
                lambda c: apply(c, Edit(kind, name, fields, merge), settings)
            )

        run(SHEET)
        pause, rebudget = (
            edit("ad", "ID-1", status="paused"),
            edit("campaign", "ID", total_budget=9),
        )
        run("ad,value,daily_budget\nID-1,7,8", pause, rebudget)
        ad, campaign = (json.loads(again().version.content) for again in (pause, rebudget))
        assert (ad["version"], ad["value"]) == (3, 7)
        assert (campaign["version"], campaign["daily_nanos"]) == (3, 8 * 10**9)
        with pytest.raises(InvalidError, match='fixed at "rival"'):
            run(SHEET.replace("ID", "new"), edit("campaign", "new", False, advertiser="rival"))
        many = "ad,campaign,pricing,value\n" + "".join(f"a{n},ID,cpc,1\n" for n in range(5001))
        assert run(many, lambda: run(many)).ads.unchanged == 5001
    assert sql(database, "SELECT count(*), max(revision) FROM versions") == [(5009, 5009)]
    leaves = "\n".join(row[0] for row in sql(database, "SELECT leaves FROM log_queue"))
    named = sorted(tuple(leaf.split()[:3]) for leaf in leaves.splitlines())
    stored = sql(database, "SELECT kind, id, CAST(version AS TEXT) FROM versions")
    assert named == sorted(map(tuple, stored))
