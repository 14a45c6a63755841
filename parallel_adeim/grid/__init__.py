"""The grid split over ranks, and the right-hand side on all of it or on sampled rows."""
