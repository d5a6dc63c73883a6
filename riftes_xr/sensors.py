"""One small record a sensor, read from TOML: bands, Planck constants and MMD curve."""

import json
import os
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from riftes_xr.core.planck import Planck
from riftes_xr.core.tes import MmdCurve
from riftes_xr.errors import RiftesError

DATA = Path(__file__).parent / "data"


class Channel(NamedTuple):
    """A channel of an optical-depth table, and its share of a band's transmittance."""

    table: str
    channel: int
    weight: float = 1.0


@dataclass(frozen=True)
class Sensor:
    """What simulation, training and retrieval know of an instrument.

    `bands` are its own numbers for the bands near 8.5, 10.5 and 12 um, in that order. `noise` is
    in W m-2 sr-1 um-1. `response` and `channels` name the files that simulate it.
    """

    name: str
    title: str
    bands: tuple[int, ...]
    max_view_zenith: float
    noise: float
    response: str
    channels: tuple[tuple[Channel, ...], ...]
    planck: Planck
    mmd: MmdCurve

    @classmethod
    def from_record(cls, record: Mapping[str, Any], origin: object) -> "Sensor":
        """Build a sensor from a complete record. `origin` is what an error calls it."""
        check_record(record, origin)
        try:
            return cls(
                name=record["name"],
                title=record.get("title", record["name"]),
                bands=tuple(record["bands"]),
                max_view_zenith=float(record["max_view_zenith"]),
                noise=float(record.get("noise", 0.015)),
                response=record["response"],
                channels=tuple(_channels(record, band) for band in record["bands"]),
                planck=Planck(**{k: _triple(v) for k, v in record["planck"].items()}),
                mmd=MmdCurve(**{k: float(v) for k, v in record["mmd"].items()}),
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise RiftesError(
                f"{origin}: [planck], [mmd] or [blend] is missing or malformed ({error}). "
                "`riftes simulate` fits the first two if they are left out."
            ) from error

    def to_record(self) -> dict[str, Any]:
        """The record that `from_record` reads, in plain types."""
        record = asdict(self)
        del record["channels"]
        record["mmd"] = self.mmd._asdict()
        record["blend"] = {
            str(band): [channel._asdict() for channel in channels]
            for band, channels in zip(self.bands, self.channels, strict=True)
        }
        return json.loads(json.dumps(record))


def _triple(values: list[float]) -> tuple[float, ...]:
    first, second, third = map(float, values)
    return first, second, third


def _channels(record: Mapping[str, Any], band: int) -> tuple[Channel, ...]:
    if blend := record.get("blend", {}).get(str(band)):
        return tuple(Channel(**channel) for channel in blend)
    return (Channel(record["table"], band),)


def _is_number(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and low <= value <= high


def check_record(record: Mapping[str, Any], origin: object) -> None:
    """Check the parts of a record that a person writes."""
    bands = record.get("bands")
    numbers = {b for b in bands if isinstance(b, int)} if isinstance(bands, list) else set()
    demands = {
        "name": (isinstance(record.get("name"), str), "a name in quotes"),
        "bands": (len(numbers) == 3 == len(bands or ()), "three band numbers, like [11, 13, 15]"),
        "max_view_zenith": (_is_number(record.get("max_view_zenith"), 1, 85), "1 to 85 degrees"),
        "noise": (_is_number(record.get("noise", 0), 0, 1), "0 to 1 W m-2 sr-1 um-1"),
        "response": (isinstance(record.get("response"), str), "the response file's name"),
        "table": ("blend" in record or isinstance(record.get("table"), str), "the table's name"),
    }
    known = [*demands, "title", "planck", "mmd", "blend"]
    if unknown := sorted(record.keys() - set(known)):
        raise RiftesError(f"{origin}: unknown key {unknown[0]!r}. Use {', '.join(known)}.")
    for key, (met, demand) in demands.items():
        if not met:
            raise RiftesError(f"{origin}: {key!r} is missing or wrong. Set it to {demand}.")


def shipped_sensors() -> list[str]:
    """The names of the sensors in the package."""
    return sorted(path.stem for path in (DATA / "sensors").glob("*.toml"))


def record_path(sensor: str | os.PathLike[str]) -> Path:
    """The file behind a shipped sensor's name, or the user's own file."""
    if str(sensor) in shipped_sensors():
        return DATA / "sensors" / f"{sensor}.toml"
    if Path(sensor).suffix == ".toml" and Path(sensor).is_file():
        return Path(sensor)
    raise RiftesError(
        f"Unknown sensor {str(sensor)!r}. Use one of {', '.join(shipped_sensors())}, "
        "or the path of your own sensor's .toml record."
    )


def read_record(path: Path) -> dict[str, Any]:
    """Read a TOML record, which may still lack its fitted parts."""
    raw = path.read_bytes()
    try:
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        record = tomllib.loads("\n".join(raw.decode(encoding).splitlines()))
    except ValueError as error:
        raise RiftesError(f"{path} is not valid TOML in UTF-8 ({error}). Correct it.") from error
    check_record(record, path)
    return record


@cache
def _load(path: Path, modified: int) -> Sensor:
    return Sensor.from_record(read_record(path), path)


def get_sensor(sensor: str | os.PathLike[str]) -> Sensor:
    """The sensor with this name, or the one that a complete TOML record describes."""
    path = record_path(sensor).resolve()
    return _load(path, path.stat().st_mtime_ns)
