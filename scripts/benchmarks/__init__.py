"""The benchmark. `report` launches the measurements of the other modules, each in processes of its own."""
