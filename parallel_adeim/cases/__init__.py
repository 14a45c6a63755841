"""From a problem, a case file and flags to a run's complete settings."""
