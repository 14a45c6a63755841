"""Reduced models: ADEIM, fixed bases and error control."""
