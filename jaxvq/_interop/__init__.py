"""SciPy's `minimize`, optax, xarray and Dask."""
