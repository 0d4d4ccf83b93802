"""Host: checks of input, tracing, atomic files and progress. It knows no numerics."""
