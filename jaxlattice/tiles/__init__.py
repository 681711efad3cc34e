"""Dask graphs over the functions of the other folders. Dask is imported only when it is used."""
