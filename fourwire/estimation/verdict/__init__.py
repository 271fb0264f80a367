"""Whether an estimate can be trusted, and what to say when it cannot. See docs/warnings.md."""
