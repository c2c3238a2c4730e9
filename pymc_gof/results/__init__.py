"""The stored form of each result, its migration, and its text and HTML."""
