"""What JAX itself needs: here, ways to run a traced function without compiling it."""
