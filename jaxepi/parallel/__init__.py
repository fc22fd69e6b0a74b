"""Long work in pieces: on threads, devices and Dask workers, and kept on disk."""
