"""Fourier series, stencils and quadrature on an even lattice."""
