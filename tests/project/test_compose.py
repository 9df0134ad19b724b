"""The Docker Compose file."""

import yaml

from app.core.settings import PREFIX
from harness.servers import ROOT


def test_compose_passes_on_dot_env_and_keeps_the_service_reachable():
    service = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["clearslot"]
    assert [file["path"] for file in service["env_file"]] == [".env"]
    # `environment` wins over the file, so each setting there must defer to it, or be fixed.
    fixed = {
        name: value
        for name, value in service["environment"].items()
        if name.startswith(PREFIX) and not str(value).startswith(f"${{{name}:-")
    }
    assert fixed == {"CLEARSLOT_HOST": "0.0.0.0", "CLEARSLOT_PORT": 8000}
    assert service["ports"] == ["127.0.0.1:${CLEARSLOT_PORT:-8000}:8000"]


def test_the_compose_version_that_an_optional_env_file_needs_is_stated():
    for name in ("docker-compose.yml", "docs/how-to/deploy.md"):
        assert "Compose 2.24" in (ROOT / name).read_text()
