"""Errors between results, and figures of them."""
