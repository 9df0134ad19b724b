"""Commands in the environments that deployments give them."""

from harness.servers import clearslot


def test_a_command_runs_beside_a_kubernetes_service(sqlite):
    assert clearslot("migrate", database_url=sqlite, port="tcp://10.96.0.11:80").returncode == 0
