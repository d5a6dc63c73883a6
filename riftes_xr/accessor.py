"""``ds.riftes``: each method is one call to a free function, which is imported on use."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from riftes_xr import result


@xr.register_dataset_accessor("riftes")
class RiftesAccessor:
    """What can be done with a scene or a result."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def retrieve(self, *args: Any, **options: Any) -> xr.Dataset:
        """Retrieve LST and emissivity. See `riftes_xr.retrieve`."""
        from riftes_xr.retrieval import retrieve

        return retrieve(self._ds, *args, **options)

    def with_pwv(self, *args: Any, **options: Any) -> xr.Dataset:
        """Collocate water vapour with the scene. See `riftes_xr.geo.collocation.with_pwv`."""
        from riftes_xr.geo.collocation import with_pwv

        return with_pwv(self._ds, *args, **options)

    def good(
        self, *, reject: str | Iterable[str] = (), allow: str | Iterable[str] = ()
    ) -> xr.Dataset:
        """Blank what ``qa`` advises against. See `riftes_xr.result.good`."""
        return result.good(self._ds, reject=reject, allow=allow)

    def flagged(self, *names: str) -> xr.DataArray:
        """Find the pixels with any of the named flags. See `riftes_xr.result.flagged`."""
        return result.flagged(self._ds, *names)

    def summary(self) -> str:
        """Describe the result in a few lines. See `riftes_xr.summary.summary`."""
        from riftes_xr.summary import summary

        return summary(self._ds)

    def to_grid(self, *args: Any, **options: Any) -> xr.Dataset:
        """Resample onto a map grid. See `riftes_xr.geo.gridding.to_grid`."""
        from riftes_xr.geo.gridding import to_grid

        return to_grid(self._ds, *args, **options)

    def at_sites(self, *args: Any, **options: Any) -> xr.Dataset:
        """Extract the pixels over some places. See `riftes_xr.sites.at_sites`."""
        from riftes_xr.sites import at_sites

        return at_sites(self._ds, *args, **options)

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw a quick look. See `riftes_xr.plot.plot`."""
        from riftes_xr.plot import plot

        return plot(self._ds, *args, **options)
