"""What lets a mechanism run compiled."""
