"""Host: starting a run, calling the core, and putting its verdict in words."""
