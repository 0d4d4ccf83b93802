"""Core: control flow, meshes, and what differs between the platforms and versions of JAX."""
