"""Where the rows are: in memory, behind an operator, or on Dask workers."""
