"""`solve` in one to three dimensions: one pass on a lattice, with every decision made on the host."""
