"""Host: from a question to an answer."""
