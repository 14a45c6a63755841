"""What all other folders share: errors, settings, checkpoints, agreement between ranks and the start of PETSc."""
