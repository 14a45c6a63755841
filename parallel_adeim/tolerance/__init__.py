"""``--tolerance``: the full model under error control. Also the error estimate, and modelled costs."""
