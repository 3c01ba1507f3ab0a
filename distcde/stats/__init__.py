"""Arrays in, arrays out. No Dask and no column names."""
