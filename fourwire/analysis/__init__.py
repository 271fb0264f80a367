"""After the solve: the KKT matrix, M_xz, uncertainty, observability and residual tests."""
