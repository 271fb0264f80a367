"""Another code held against ours: its state, its matrices and its iterates."""
