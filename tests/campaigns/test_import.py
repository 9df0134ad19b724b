"""Files as people keep them: what an import reads from them, warns of and refuses."""

import io
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pytest

from app.campaigns.spreadsheets.escaping import join_items, split_items
from app.campaigns.spreadsheets.importing import import_sheet
from app.campaigns.spreadsheets.options import ImportOptions
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from tests.support.catalog import faults_of, new_ad, new_campaign, new_id
from tests.support.spreadsheets import counts, upload

# export.csv and a 1/0, as LibreOffice saved them. In German it keeps 1.1250 as text. It wrote
# export-commas.csv, with 1,125, when it was told that the file it opened was English.
SAMPLES = Path(__file__).with_name("samples")
NEW = "ad,campaign,advertiser,pricing,value"
BULK = """Product,Entity,Campaign,Ad Group,State,Daily Budget,Bid,Keyword Text,Match Type
Sponsored Products,Campaign,ID,,paused,20,,,
Sponsored Products,Ad Group,ID,Red Boots,enabled,,0.8,,
Sponsored Products,Keyword,ID,Red Boots,enabled,,,red boots,Exact
Sponsored Products,Keyword,ID,Red Boots,archived,,,old,Broad
Sponsored Products,Negative Keyword,ID,Red Boots,enabled,,,for kids,Phrase
Sponsored Products,Bidding Adjustment,ID,,,,9,,
"""


def test_blanks_changes_and_zones_are_reported(api):
    campaign = new_campaign(api, daily_budget=50 * 1.1, ends_at="2040-01-01")
    ad = new_ad(api, campaign, status="paused")["id"]
    text = "ad,value,status,daily_budget,time_zone\nID,3,,,Asia/Tokyo"
    result = upload(api, text, ad, dry_run=True).json()
    assert [(each["field"], each["before"], each["after"]) for each in result["changes"]] == [
        ("daily_budget", "55.00", None),
        ("status", "paused", "active"),
        ("value", "1.5", "3.0"),
        ("time_zone", "UTC", "Asia/Tokyo"),
    ]
    for words in ("removes the daily_budget", "turns the status", "the same moments"):
        assert words in " ".join(result["warnings"])
    assert upload(api, text, ad, blanks="keep").json()["change_count"] == 2
    exported = api.get(f"/v1/campaigns?format=csv&campaign={campaign['id']}").text
    assert '"2040-01-01T09:00:00+09:00","55.00"' in exported
    assert counts(upload(api, exported), "campaigns") == (0, 0, 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ad;value;max_price\nID;1.125;1,5", "far above the stored"),
        ("ad;value\nID;1125", "looks like the stored 1.125"),
        (f'{NEW}\nID-1,ID,a,cpc,1.250\nID-2,ID,a,cpc,"1,5"', "far above this file's"),
        (f"{NEW}\nID-1,ID,1.23457E+14,cpc,1", "scientific form"),
        ("ad,State\nID,paused", 'mean "status"'),
        ("ad,Enabled\nID,no", 'mean "status"'),
        ("ad,Expiration date\nID,", 'mean "ends_at"'),
        ("ad,time_zone\nID,GMT+9", '"Etc/GMT-9"'),
        ("ad,keywords\nID,a|?", "column keywords, item 2"),
        ("ad,keywords\nID,#NAME?", "formula's error"),
        ("ad,product\nID,4.00638E+12", "scientific form"),
        ('ad,max_price,value\nID,,"{""top"": NaN}"', "finite number"),
        ('ad,value\nID,"{""\\ud83d"": 1}"', "half of a UTF-16"),
    ],
)
def test_what_would_do_harm_is_refused(api, text, words):
    ad = new_ad(api, new_campaign(api), value=1.125)["id"]
    assert words in " ".join(faults_of(upload(api, text, ad)).values())


def test_a_near_twin_is_named(server):
    upload(server, f"{NEW}\n0ID,ID,ID,cpc,1", name := new_id()).raise_for_status()
    twins = upload(server, f"{NEW}\nID,ID,ID,cpc,1", name.upper()).json()["warnings"]
    assert [warning.split('"')[3] for warning in twins] == [f"0{name}", name, name]
    form = {"id": new_id(), "advertiser": f"{name}."}
    assert f"the stored “{name}”" in server.post("/console/new-campaign", data=form).text
    server.post("/console/new-campaign", data=form | {"new_advertiser": f"{name}."})
    assert server.get(f"/v1/campaigns/{form['id']}").json()["advertiser"] == f"{name}."


@pytest.mark.parametrize(
    ("cell", "query", "expected"),
    [
        ("03.04.2027", {"dates": "mdy"}, "2027-03-04T00:00"),
        ("03.04.2027", {}, "2027-04-03T00:00"),
        ("\xa012/31/27 11:59 PM\xa0", {}, "2027-12-31T23:59"),
    ],
)
def test_a_sheet_of_campaigns_in_a_code_page(api, cell, query, expected):
    text = f"campaign,advertiser,status,ends_at,notes\nID,a,no,{cell},été"
    upload(api, text, name := new_id(), "cp1252", **query).raise_for_status()
    stored = api.get(f"/v1/campaigns/{name}").json()
    assert (stored["status"], stored["ends_at"][:16]) == ("paused", expected)


def test_a_stray_byte_is_named_and_not_the_good_letter_before_it(api):
    body = f"{NEW}\na,a,Café,cpc,1\n".encode() + b"b,b,No\xebl,cpc,1"
    assert "line 3 has the byte 0xEB" in api.post("/v1/ads/import", content=body).json()["detail"]


def test_an_older_files_product_and_category_are_still_passed_over(api):
    ad = new_ad(api, new_campaign(api))["id"]
    response = upload(api, "ad,Product,Category,Placement\nID,Boots,Shoes,Home page", ad)
    assert (counts(response), len(response.json()["warnings"])) == ((0, 0, 1), 3)


def test_a_bulk_file_with_a_row_for_each_keyword(api, connect):
    ads, name = connect(api.url), new_id()
    ads.import_ads(
        BULK.replace("ID", name),
        column={"ad": "Ad Group", "status": "State", "value": "Bid", "keyword": "Keyword Text"},
        set=["pricing=cpc", "advertiser=acme"],
        where="Entity!=Bidding Adjustment",
        make_ids=True,
    )
    ad, campaign = ads.fetch_ad(f"{name}:Red-Boots"), ads.fetch_campaign(name)
    assert (ad.keywords, ad.value, ad.product) == (["[red boots]", '-"for kids"'], 0.8, None)
    assert (ad.status, campaign.status, campaign.daily_budget) == ("active", "paused", "20.00")


@pytest.mark.parametrize(
    ("column", "cell", "stored", "is_warned"),
    [
        ("keywords", '"boots, -kids"', ["boots, -kids"], True),
        ("keywords", "hats|red boots; boots", ["hats", "red boots; boots"], True),
        ("keywords", "boots -kids", ["boots -kids"], True),
        ("keywords", "[a] [b]", ["[a] [b]"], True),
        ("keyword", '"boots, -kids"', ["boots, -kids"], True),
        ("keywords", '"[""boots"", ""-kids""]"', ["boots", "-kids"], False),
        ("keywords", "=-kids|t-shirt - red", ["-kids", "t-shirt - red"], False),
    ],
)
def test_keywords_without_bars_get_one_warning(api, column, cell, stored, is_warned):
    ad = new_ad(api, new_campaign(api), keywords=["old"])["id"]
    text = f"ad,{column}\nID,{cell}"
    warnings = upload(api, text, ad).json()["warnings"]
    assert ["read as one item" in each for each in warnings] == [True] * is_warned
    assert api.get(f"/v1/ads/{ad}").json()["keywords"] == stored
    assert upload(api, text, ad).json()["warnings"] == []


def test_a_keywords_status_is_apart_from_its_ads(api):
    ad = new_ad(api, new_campaign(api), keywords=["old"])["id"]
    text = "ad,status,keyword,keyword_status\nID,{0},boots,{1}\nID,{0},hats,paused"
    for statuses, expected in (
        (("paused", "enabled"), ("paused", ["boots"])),
        (("active", "enabled"), ("active", ["boots"])),
        (("active", "paused"), ("paused", ["boots", "hats"])),
    ):
        warnings = upload(api, text.format(*statuses), ad).json()["warnings"]
        stored = api.get(f"/v1/ads/{ad}").json()
        assert (stored["status"], stored["keywords"]) == expected
        assert warnings == ["Row 3: a paused keyword was left out."] * (statuses[1] == "enabled")


def test_an_ads_keyword_rows_must_agree(api):
    ad = new_ad(api, new_campaign(api))["id"]
    text = "ad,keyword,match_type,value\nID,a,,2\nID,b,,2.00\nID,c,,"
    assert counts(upload(api, text, ad)) == (0, 1, 0)
    faults = faults_of(upload(api, f"{text}\nID,d,,3\nID,[e],phrase,", ad))
    assert faults.keys() == {"/rows/5/value", "/rows/6/match_type"}
    assert 'has "3" here, but "2" in row 2' in faults["/rows/5/value"]


def test_warnings_of_one_kind_are_capped_and_crowd_out_no_other(api):
    text, name = f"{NEW},notes" + "".join(f"\nID-x{n},ID,ID,cpc,1," for n in range(25)), new_id()
    upload(api, text, name).raise_for_status()
    column, *twins = upload(api, text.replace("-x", "-X"), name).json()["warnings"]
    assert ('"notes"' in column, len(twins)) == (True, 20)
    assert twins[-1].endswith("There are 5 more like it.")


def test_a_workbooks_typed_dates_are_in_the_campaigns_zone(api):
    api.post("/v1/ads/import", content=(SAMPLES / "dates.xlsx").read_bytes()).raise_for_status()
    stored = api.get("/v1/campaigns/typed-dates").json()
    moments = stored["starts_at"][:16], stored["ends_at"][:16]
    assert moments == ("2040-03-03T15:00", "2040-04-03T14:59")  # Tokyo's 4 March, and 23:59


def test_the_console_saves_only_what_it_has_shown_and_keeps_blanks(api):
    ad = new_ad(api, new_campaign(api), max_price=1)["id"]
    files = {"file": f'ad,value,max_price\n{ad},"{{""top"":\xa02}}",'.encode()}
    page = api.post("/console/import", files=files, data={"action": "import"}).text
    assert "1 change, riskiest first" in page
    assert api.get(f"/v1/ads/{ad}").json()["version"] == 1
    checked = page.partition('name="checked" value="')[2][:64]
    api.post("/console/import", files=files, data={"action": "import", "checked": checked})
    stored = api.get(f"/v1/ads/{ad}").json()
    assert (stored["value"], stored["max_price"]) == ({"top": 2}, 1)


def test_lists_come_back_from_their_cells():
    items = ["-a", "'-b", "=-c", " d ", "e|\\", '["f"]']
    assert split_items(join_items(items)) == items
    assert split_items("=-a|'-b\n'\"c\"") == ["-a", "-b", '"c"']


def test_what_libreoffice_saves(sqlite):
    with Database(settings := Settings(database_url=sqlite)) as database:
        migrate(database)

        def run(data, **options):
            return import_sheet(database, settings, data, ImportOptions(**options))

        run((SAMPLES / "export.csv").read_bytes())
        for ending in (".xlsx", ".xls", ".ods", "-english.csv", "-german.csv", "-commas.csv"):
            result = run((SAMPLES / f"export{ending}").read_bytes())
            assert (result.ads.unchanged, result.changes) == (2, [])
        for ending in ("xlsx", "xls", "ods"):
            with pytest.raises(ClearslotError, match=r'a fault.*Expected an amount, but got "#'):
                run((SAMPLES / f"error.{ending}").read_bytes())
        with pytest.raises(ClearslotError, match='one of "export"'):
            run((SAMPLES / "export.ods").read_bytes(), sheet="other")
        with ZipFile(large := io.BytesIO(), "w", ZIP_DEFLATED) as parts:
            parts.writestr("content.xml", bytes(settings.max_import_bytes + 1))
        with pytest.raises(ClearslotError, match="unpacks to"):
            run(large.getvalue())


@pytest.mark.parametrize("ending", ["xlsx", "xls", "ods"])
def test_a_merged_cell_holds_for_each_row_that_it_spans(api, ending):
    """Under a title and a blank row, the first two of three ads share one cell of `max_price`."""
    options = {"set": f"group={ending}"}  # so that each file has to write the ads
    data = (SAMPLES / f"merged.{ending}").read_bytes()
    assert counts(api.post("/v1/ads/import", content=data, params=options))[-1] == 0
    ads = api.get("/v1/ads?campaign=m").json()["items"]
    assert [ad["max_price"] for ad in ads] == [2, 2, None]
