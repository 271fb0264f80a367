"""Any table, whatever its file and dialect, as columns of text, numbers and times."""
