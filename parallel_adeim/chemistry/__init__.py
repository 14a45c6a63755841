"""Thermodynamics, kinetics and transport of a gas, for compiled methods."""
