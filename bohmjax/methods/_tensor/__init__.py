"""The method for many dimensions: a tensor train holds the wave, and the points follow its flow."""
