"""Running independent jobs on local processes or a Dask cluster, and saving their results."""
