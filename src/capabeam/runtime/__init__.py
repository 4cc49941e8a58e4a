"""How kernels are compiled, cached, linked to BLAS and given threads. No mathematics."""
