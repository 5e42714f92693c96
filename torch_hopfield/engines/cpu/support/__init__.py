"""What the families of CPU kernels share: compiling, threads, vectors and decisions."""
