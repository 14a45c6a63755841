"""Full models in time: implicit through SNES, and explicit."""
