"""A Dask array as a source of rows."""
