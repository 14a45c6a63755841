"""Every setting, its type and its defaults. Nothing here knows a problem."""
