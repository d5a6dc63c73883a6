"""Archives to Zarr on dask.distributed: resumable, and flat in memory."""

from riftes_xr.batch.conversion import convert

__all__ = ["convert"]
