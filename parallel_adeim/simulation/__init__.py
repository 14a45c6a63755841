"""One run, from its settings to its result folder."""
