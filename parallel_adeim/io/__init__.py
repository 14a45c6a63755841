"""Results and checkpoints on disk: writing, reading and comparing them."""
