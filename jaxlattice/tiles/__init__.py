"""All that knows of tiles or of Dask, which is imported only when it is used."""
