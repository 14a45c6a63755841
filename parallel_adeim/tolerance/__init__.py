"""``--tolerance``: the full model under error control, and long reduced steps wherever they prove themselves."""
