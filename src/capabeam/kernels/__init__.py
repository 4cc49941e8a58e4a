"""All Numba code. Kernels take arrays and scalars only, and validate nothing."""
