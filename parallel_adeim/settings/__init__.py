"""Settings: their types, how they are read from case files and flags, and how defaults are filled in."""
