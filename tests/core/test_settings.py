"""Settings, as they are read from the environment."""

import pytest

from app.core.settings import PREFIX, Settings


def service_variables(service, protocol, host):
    """What Kubernetes sets in each pod for a Service on port 80."""
    name, link = service.upper().replace("-", "_"), f"{protocol}://{host}:80"
    port = f"{name}_PORT_80_{protocol.upper()}"
    return {
        f"{name}_SERVICE_HOST": host,
        f"{name}_SERVICE_PORT": "80",
        f"{name}_SERVICE_PORT_HTTP": "80",
        f"{name}_PORT": link,
        port: link,
        f"{port}_PROTO": protocol,
        f"{port}_PORT": "80",
        f"{port}_ADDR": host,
    }


@pytest.mark.parametrize("protocol", ["tcp", "udp", "sctp"])
@pytest.mark.parametrize("host", ["10.96.0.11", "[fd00::b]"])
def test_no_kubernetes_service_changes_a_setting(monkeypatch, protocol, host):
    before = Settings.load()
    # Each service whose variables could share a name with a setting.
    words = [(PREFIX + name).split("_") for name in Settings.model_fields]
    for service in {"-".join(name[:n]) for name in words for n in range(1, len(name))}:
        for name, value in service_variables(service, protocol, host).items():
            monkeypatch.setenv(name, value)
    assert Settings.load() == before
    assert Settings.load(port=9000).port == 9000
