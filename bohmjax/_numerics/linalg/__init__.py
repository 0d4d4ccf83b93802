"""Linear algebra with finite derivatives."""
