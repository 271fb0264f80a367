"""After the solve: the KKT matrix, and the M_xz, sigmas and observability that follow."""
