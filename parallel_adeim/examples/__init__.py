"""Problems written as a user would write them. Run one with ``--problem parallel_adeim.examples.burgers:Burgers``."""
