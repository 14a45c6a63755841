"""What all other folders share: types, errors, agreement between ranks, timers and the start of PETSc."""
