"""Starting the services: as processes of this machine, or on the hosts of a Dask cluster."""
