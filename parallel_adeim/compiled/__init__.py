"""What numba kernels are built from: a disk cache, raw pointers and SIMD vectors."""
