"""The demo's shop has something for every page, and its books are in order."""

import json
import re
import shlex

from app.core import clock
from harness.servers import Server, clearslot
from tests.support.times import SteppedClock


def test_the_demo_is_a_shop_whose_audit_is_clean(tmp_path):
    # At new year, today and this month are empty. The clock stands still, since the shop's random
    # draws depend on the very second at which it is made.
    new_year = SteppedClock(tmp_path / "clock", clock.from_text("2026-01-01")).clearslot
    with Server(tmp_path, command=[*new_year, "demo", "--auctions", "1000"]) as server:
        guide = server.log()
        assert guide.endswith("delete its data.\n")
        addresses = re.findall(r"http://\S+", guide)
        assert "synthetic" in guide
        pages = [server.get(address, follow_redirects=True) for address in addresses]
        assert [page.status_code for page in pages] == [200] * 3
        assert "sleeping bag" in pages[0].text
        assert "Preview" in pages[1].text

        campaigns = server.get("/v1/campaigns").json()["items"]
        assert {"serving", "paused", "out_of_budget"} <= {
            campaign["state"] for campaign in campaigns
        }
        # So few auctions leave a campaign or two with no click, at some times of day.
        assert sum(float(each["spent_total"]) > 0 for each in campaigns) > len(campaigns) / 2
        assert len(server.get("/v1/ads/acme-shoes/versions").json()["items"]) == 3
        assert server.get("/v1/ads/bolt-jacket/landscape").json()["points"]
        rows = server.get("/v1/reports/spend").json()["rows"]
        assert any(row["orders"] for row in rows)
        assert all(server.get(f"/v1/{name}").json()["items"] for name in ("statements", "credits"))

        audit, floors = (
            shlex.split(line)[1:] for line in re.findall(r".* --database-url .*", guide)
        )
        audited = clearslot(*audit)
        assert audited.returncode == 0, audited.stdout + audited.stderr
        assert "1,000 confirmed" in audited.stdout
        curve = json.loads(clearslot(*floors, "--json").stdout)
        assert curve["best"]["revenue"] > curve["as_run"]["revenue"]
