"""`solve` in one to three dimensions: passes on a lattice, with every decision made on the host."""
