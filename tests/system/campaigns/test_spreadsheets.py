"""Spreadsheets of ads, through the commands and into another database."""

import csv
import io
import json
import re
from zipfile import ZipFile

from app.campaigns.spreadsheets.importing import import_sheet
from app.campaigns.spreadsheets.options import ImportOptions
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from app.web.worker import SMALL_BYTES
from harness.servers import ROOT, sql
from tests.support.catalog import faults_of, new_ad, new_campaign, new_id, put
from tests.support.spreadsheets import SHEET, assert_is_the_sheet, counts, upload


def test_an_export_imports_with_no_change_and_into_an_empty_database(server, sqlite):
    advertiser = f"={new_id()};é"
    terms = {"total_budget": "8999999999.999999999", "starts_at": "2030-01-01T01:02:03.000004"}
    campaign = new_campaign(server, advertiser=advertiser, time_zone="Asia/Kolkata", **terms)
    for group in ("@x", "'-1", "'Tis", " padded ", 'a,"b"', "e\u0301"):
        new_ad(server, campaign, group=group, value=1.125, believed_ctr=1e-7)
    new_ad(
        server, campaign, slot_utilities={"a\uff0c;": [[0, 0.1 + 0.2], [1, -1]]}, status="paused"
    )
    put(server, f"ads/{new_id()}", campaign=campaign["id"], pricing="cpm", value={})
    text = "ad,campaign,advertiser,pricing,value\n" + "".join(
        f"ID-{n},ID-{n % 3},'{advertiser},cpc,{n}\n" for n in range(1500)
    )
    text = text.replace("ID", name := new_id())
    assert len(text) > SMALL_BYTES  # so that it is imported by a process of its own
    assert counts(upload(server, text)) == (1500, 0, 0)
    assert "/rows/2/pricing" in faults_of(upload(server, text.replace("cpc", "x", 1), name))
    exported = server.get("/v1/ads", params={"format": "csv", "advertiser": advertiser}).content
    rows = list(csv.DictReader(io.StringIO(exported.decode("utf-8-sig"))))
    assert (len(rows), {row["advertiser"] for row in rows}) == (1508, {f"'{advertiser}"})
    again = server.post("/v1/ads/import", content=exported)
    assert (counts(again), counts(again, "campaigns")) == ((0, 0, 1508), (0, 0, 4))
    with Database(settings := Settings(database_url=sqlite)) as empty:
        migrate(empty)
        import_sheet(empty, settings, exported, ImportOptions())
    copies = set(sql(sqlite, "SELECT content FROM versions"))
    assert len(copies) == 1512
    assert copies <= set(server.sql("SELECT content FROM versions"))


def test_the_command(api, tmp_path):
    (file := tmp_path / "ads.csv").write_text(SHEET.replace("ID", name := new_id()), "cp1252")
    done = api.command("import", file, "--encoding", "cp1252", "--dry-run", "--json")
    assert json.loads(done.stdout)["ads"] == {"created": 2, "changed": 0, "unchanged": 0}
    done = api.command("import", "-", stdin=SHEET.replace("ID", name).encode())
    assert (done.returncode, done.stdout.splitlines()[1]) == (
        0,
        "Ads: 2 new, 0 changed, 0 unchanged.",
    )
    assert_is_the_sheet(api, name)
    done = api.command("import", "-", stdin=b"ad\n" + b"!\n" * 30)
    assert (done.returncode, done.stderr.count("column ad:")) == (2, 30)
    for limit, words in (("max_import_rows", "over 1 rows"), ("max_import_bytes", "of 1 bytes")):
        assert words in api.command("import", "-", stdin=SHEET.encode(), **{limit: 1}).stderr


def edited(sample, part, edit):
    path = ROOT / "tests/campaigns/samples" / sample
    with ZipFile(path) as source, ZipFile(data := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, edit(source.read(name)) if name == part else source.read(name))
    return data.getvalue()


def test_workbooks_through_the_route_and_the_command(api):
    def twice(xml):
        sheet = re.search(rb"(?s)<table:table .*</table:table>", xml)[0]
        return xml.replace(sheet, sheet + sheet.replace(b'"export"', b'"copy"'))

    two = edited("export.ods", "content.xml", twice)
    assert '"export", "copy"' in faults_of(api.post("/v1/ads/import", content=two))["/sheet"]
    options = "--sheet", "copy", "--where", "ad=lo-1", "--column", "value=max_price"
    api.command("import", "-", *options, "--set", "group=g", "--blanks", "keep", stdin=two)
    ad = api.get("/v1/ads/lo-1").json()
    assert (ad["value"], ad["max_price"], ad["group"]) == (1.5, None, "g")
    done = api.command("import", "-", stdin=b"ad,value\nlo-1,2")
    assert "ad lo-1, value: 1.5 -> 2.0" in done.stdout
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    part = "xl/worksheets/sheet1.xml"
    sparse = edited("export.xlsx", part, lambda xml: xml.replace(b"</sheetData>", far))
    assert "far from the table" in api.post("/v1/ads/import", content=sparse).json()["detail"]
