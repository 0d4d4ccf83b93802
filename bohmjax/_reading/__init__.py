"""Host: reading a user's ψ and V at known points."""
