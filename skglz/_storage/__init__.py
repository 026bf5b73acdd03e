"""One versioned state of plain data, for JSON files and pickles alike."""
