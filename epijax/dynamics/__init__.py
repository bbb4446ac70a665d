"""Models, rates, delays and their integration. Reads and writes no files."""
