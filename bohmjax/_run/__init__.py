"""Starting, running, judging and storing a run."""
