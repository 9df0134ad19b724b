"""Settings, from `CLEARSLOT_*` variables and flags. docs/reference/settings.md describes each."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import Stemmer
from pydantic import (
    BeforeValidator,
    Field,
    PositiveInt,
    SecretStr,
    StringConstraints,
    ValidationError,
    field_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.core.clock import DAY, MINUTE, time_zone_names
from app.core.errors import ClearslotError
from app.core.text import suggest

PREFIX = "CLEARSLOT_"
DEFAULT_PENDING_TIME = 15 * MINUTE  # most clicks come within minutes of their page

_is_service_link = re.compile(r"(tcp|udp|sctp)://\S+:\d+").fullmatch


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    database_url: SecretStr = SecretStr("sqlite:///clearslot.db")
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 8000
    workers: PositiveInt = 1
    keep_alive_seconds: Annotated[int, Field(ge=1, le=86400)] = 650
    signing_key_file: Path | None = None
    allow_open: bool = False
    log_level: Annotated[Literal["info", "warning", "error"], BeforeValidator(str.lower)] = "info"

    currency: Annotated[str, StringConstraints(pattern="^[A-Za-z]{3}$", to_upper=True)] = "USD"
    language: str = "english"
    time_zone: str = "UTC"
    event_window_days: Annotated[float, Field(gt=0, le=36500)] = 7
    pending_minutes: Annotated[float, Field(gt=0, le=1440)] = DEFAULT_PENDING_TIME / MINUTE
    repeat_click_minutes: Annotated[float, Field(ge=0, le=10_080)] = 30
    attribution_days: Annotated[float, Field(gt=0, le=365)] = 7

    database_timeout_seconds: Annotated[float, Field(gt=0, le=3600)] = 5
    max_in_flight: PositiveInt = 256
    max_public_in_flight: PositiveInt = 128
    max_body_bytes: PositiveInt = 16 * 2**20
    max_bids: PositiveInt = 10_000
    max_slots: PositiveInt = 100
    max_points: PositiveInt = 64
    max_cells: PositiveInt = 5_000_000
    max_batch: PositiveInt = 100
    max_events: PositiveInt = 1000
    max_import_rows: PositiveInt = 200_000
    max_import_bytes: PositiveInt = 64 * 2**20
    cached_ads: PositiveInt = 200_000
    cached_campaigns: PositiveInt = 50_000
    solver_budget: Annotated[int, Field(gt=0, le=10**10)] = 600_000_000

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, value: object) -> object:
        """Kubernetes and Docker's links put the address of a service named clearslot here."""
        return cls.model_fields["port"].default if _is_service_link(str(value)) else value

    @field_validator("language")
    @classmethod
    def _known_language(cls, name: str) -> str:
        known = [*Stemmer.algorithms(), "none"]
        if name.strip().lower() not in known:
            raise ValueError(f"Snowball has no stemmer of this name. {suggest(name, known)[:-1]}")
        return name.strip().lower()

    @field_validator("time_zone")
    @classmethod
    def _known_time_zone(cls, name: str) -> str:
        for known in time_zone_names():
            if known.lower() == name.strip().lower():
                return known
        raise ValueError("This is not an IANA name, such as Europe/Paris")

    @property
    def event_window(self) -> int:
        """How long after an auction its events are accepted, in microseconds."""
        return round(self.event_window_days * DAY)

    @property
    def pending_time(self) -> int:
        """How long a win holds budget for a click that has not come, in microseconds."""
        return round(self.pending_minutes * MINUTE)

    @property
    def repeat_window(self) -> int:
        """How near to a charged click another is a repeat, in microseconds. With 0, none is."""
        return round(self.repeat_click_minutes * MINUTE)

    @property
    def attribution_window(self) -> int:
        """How long after a click a purchase is attributed to it, in microseconds."""
        return round(self.attribution_days * DAY)

    @classmethod
    def load(cls, **flags: Any) -> "Settings":
        """Read the settings from the environment, and override them with the flags given."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            faults = (f"{PREFIX}{str(e['loc'][0]).upper()}: {e['msg']}." for e in error.errors())
            raise ClearslotError(" ".join(faults)) from None

    def as_environment(self) -> dict[str, str]:
        """Return the settings as environment variables, for worker processes to inherit."""
        values = self.model_dump() | {"database_url": self.database_url.get_secret_value()}
        return {
            PREFIX + name.upper(): str(value) for name, value in values.items() if value is not None
        }
