"""A store's records: its settings and layout, and which scenes are whole."""

from dataclasses import asdict, dataclass, field
from typing import Any

from riftes_xr.batch.files import LEDGER, Store
from riftes_xr.errors import OutputExistsError, RiftesError

FORMAT_VERSION = 1
REPORT = f"{LEDGER}/report.json"
CURSOR = f"{LEDGER}/cursor.json"
_STATE = f"{LEDGER}/state.json"
_DONE = f"{LEDGER}/done"


@dataclass
class State:
    """What a store is.

    `weights` has each sensor's weights hash. A cube's `times` are those of its slots, in
    microseconds since 1970, and `next_times` those that it is being rearranged to.
    """

    settings: dict[str, Any]
    layout: str
    weights: dict[str, str] = field(default_factory=dict)
    times: list[int] = field(default_factory=list)
    next_times: list[int] | None = None

    def save(self, store: Store) -> None:
        """Write the record."""
        store.write(_STATE, {"format_version": FORMAT_VERSION, **asdict(self)})

    def check(self, store: Store, settings: dict[str, Any], weights: dict[str, str]) -> None:
        """Refuse a run whose results would not match those in the store."""
        remedy = "Repeat the first run's options, or write to a new store."
        for name, value in settings.items():
            if (stored := self.settings.get(name)) != value:
                raise RiftesError(
                    f"{store} was written with {name}={stored}, not {value}. {remedy}"
                )
        for sensor, digest in weights.items():
            if (stored := self.weights.get(sensor, digest)) != digest:
                raise RiftesError(
                    f"{store} was written with other weights for {sensor} (SHA-256 {stored[:12]}, "
                    f"not {digest[:12]}). Pass that model, or write to a new store."
                )


def read_state(store: Store) -> State | None:
    """A store's state; None if it is yet to be started. Anything else there is refused."""
    names = store.list()
    record = store.read(_STATE) if LEDGER in names else None
    if record is None:
        if set(names) - {LEDGER}:
            raise OutputExistsError(
                f"{store} exists, and was not written by riftes batch. Choose another name."
            )
        return None
    if (version := record.pop("format_version", None)) != FORMAT_VERSION:
        raise RiftesError(
            f"{store} has batch format {version}, and this release writes {FORMAT_VERSION}. "
            "Upgrade riftes_xr."
        )
    return State(**record)


def start(store: Store, state: State) -> None:
    """Begin a store in which no scene is whole, clearing what a run that was cut short left."""
    state.save(store)
    for name in set(store.list()) - {LEDGER}:
        store.remove(name)
    store.remove(CURSOR)


def _marks(store: Store) -> list[tuple[str, str]]:
    """Each whole scene's key and slot time. Both are in the name, so one listing reads them all."""
    names = (name.removesuffix(".json") for name in store.list(_DONE) if name.endswith(".json"))
    return [(key, time) for key, _, time in (name.rpartition("@") for name in names)]


def done(store: Store) -> set[str]:
    """The keys of the scenes that are whole."""
    return {key for key, _ in _marks(store)}


def owners(store: Store) -> dict[int, str]:
    """The key of the scene in each filled slot of a cube, by its time."""
    return {int(time): key for key, time in _marks(store)}


def mark_done(store: Store, key: str, time: int | None, record: dict[str, Any]) -> None:
    """Record that a scene is whole, at this time of a cube, and what it was made from."""
    store.write(f"{_DONE}/{key}@{'' if time is None else time}.json", record)
