"""What compiled code is made with: the cache, pointers, SIMD vectors and compiled objects."""
