"""Campaigns and ads on several replicas, and under keys."""

from concurrent.futures import ThreadPoolExecutor

from harness.servers import Server
from tests.support.catalog import new_ad, new_campaign


def test_writers_on_two_replicas_lose_nothing(server, tmp_path):
    ad = new_ad(server, new_campaign(server), value={})
    path = f"/v1/ads/{ad['id']}"
    with Server(tmp_path, server.database_url) as other, ThreadPoolExecutor(8) as pool:

        def patch(number, **headers):
            replica = (server, other)[number % 2]
            return replica.http.patch(path, json={"value": {f"s{number}": 1}}, headers=headers)

        assert sorted(r.json()["version"] for r in pool.map(patch, range(24))) == [*range(2, 26)]
        assert other.get(path).json()["value"] == {f"s{number}": 1 for number in range(24)}
        raced = pool.map(lambda number: patch(number, **{"If-Match": '"25"'}), range(30, 38))
        assert sorted(response.status_code for response in raced) == [200] + [412] * 7


def test_roles_and_the_key_of_a_version(tmp_path, sqlite):
    with Server(tmp_path, sqlite) as server:
        for role, writes, reads in (("manage", 201, 200), ("audit", 403, 200), ("serve", 403, 403)):
            server.http.headers["Authorization"] = f"Bearer {server.new_key(role)}"
            assert (
                server.http.put("/v1/campaigns/c", json={"advertiser": "a"}).status_code == writes
            )
            sheet = "ad,campaign,pricing,value\na,c,cpc,1"
            assert server.post("/v1/ads/import", content=sheet).is_success == (role == "manage")
            for path in ("campaigns", "campaigns/c/versions", "ads/a", "ads?format=csv"):
                assert server.get(f"/v1/{path}").status_code == reads
        manager = server.sql("SELECT id FROM api_keys WHERE roles = 'manage'")
        assert server.sql("SELECT key_id FROM versions") == manager * 2
