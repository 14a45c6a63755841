"""The compiled right-hand side on tiles."""
