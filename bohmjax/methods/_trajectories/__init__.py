"""The methods whose points are the Bohmian trajectories, in 1D: the paper's, and its amplitude form."""
