"""The problem interface and one module a PDE. Physics only: nothing here knows of ranks."""
