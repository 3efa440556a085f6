"""Files: their container, the schema of what they hold, and the migrations of older ones."""
