"""Host: solutions in files."""
