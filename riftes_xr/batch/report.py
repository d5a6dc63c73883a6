"""What a batch run did, or would do."""

from dataclasses import dataclass, field
from typing import Any

FORMAT_VERSION = 1
_SHOWN = 20  # failures; the JSON has all


@dataclass
class Report:
    """The scenes of a run by key, each in one of five states.

    Attributes
    ----------
    store : str
        The store's address.
    done : list of str
        Written by this run.
    skipped : list of str
        Whole already.
    pending : list of str
        Not tried: all that a dry run would write.
    outside : list of str
        Beyond the bounding box.
    failed : dict
        The ``cause`` and the ``files`` of each scene that could not be written.
    """

    store: str
    done: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)
    outside: list[str] = field(default_factory=list)
    failed: dict[str, dict[str, Any]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The report in plain types, as it is written to JSON."""
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __str__(self) -> str:
        counts = f"{len(self.done)} written, {len(self.skipped)} already there"
        counts += f", {len(self.pending)} to do" * bool(self.pending)
        counts += f", {len(self.outside)} outside the bbox" * bool(self.outside)
        lines = [f"{self.store}: {counts}, {len(self.failed)} failed"]
        lines += [f"  {key}: {fault['cause']}" for key, fault in list(self.failed.items())[:_SHOWN]]
        lines += [f"  and {len(self.failed) - _SHOWN} more"] * (len(self.failed) > _SHOWN)
        return "\n".join(lines)
