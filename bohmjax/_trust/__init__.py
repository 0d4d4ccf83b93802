"""What a run measures about itself, the limits, the verdict and its words."""
