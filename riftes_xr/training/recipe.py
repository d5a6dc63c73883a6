"""How each kind of model is trained."""

from dataclasses import dataclass, replace

from riftes_xr.core.network import Architecture, Kind


@dataclass(frozen=True)
class Recipe:
    """An architecture and its AdamW schedule.

    With `patience`, the learning rate falls tenfold after that many epochs without a better
    validation loss, and training stops after `stop_after`. Without, it follows one cycle.
    """

    architecture: Architecture
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    patience: int | None = None
    stop_after: int = 10
    min_learning_rate: float = 1e-5
    seed: int = 0
    parent: str | None = None


def default_recipe(kind: Kind, transfer: bool = False) -> Recipe:
    """Ours for ``fast``; for the others, the paper's (section 3.2.2)."""
    if kind == "fast":
        return Recipe(Architecture(kind, 16, 16, 2), 40, 1024, 5e-3, 1e-4)
    published = Recipe(Architecture(kind, 128, 64, 3), 200, 2048, 1e-3, 1e-2, patience=5)
    return replace(published, epochs=30, patience=3) if transfer else published
