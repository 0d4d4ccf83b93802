"""Core: numerics that know no physics."""
