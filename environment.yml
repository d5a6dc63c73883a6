# In a checkout: conda env create -f environment.yml
name: riftes_xr
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - aiohttp>=3.9
  - cfgrib>=0.9.15
  - cloudpickle>=3.0
  - dask>=2025.1
  - distributed>=2025.1
  - python-eccodes>=2.43
  - fsspec>=2025.2
  - h5netcdf>=1.4
  - h5py>=3.11
  - matplotlib-base>=3.10
  - numba>=0.61
  - numpy>=2.0
  - odc-geo>=0.4.8
  - pandas>=2.2
  - pooch>=1.8
  - psutil>=5.9
  - pyproj>=3.6
  - pyresample>=1.31
  - rasterio>=1.4
  - rich>=13.7
  - rioxarray>=0.18
  - safetensors>=0.4.3
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tomli-w>=1.0
  - typer>=0.15
  - xarray>=2025.7
  - zarr>=3.1
  - pip
  - pip:
      - deflate>=0.7
      - .
