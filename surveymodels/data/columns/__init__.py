"""A user's frame as checked columns: numbers, labels and integer codes."""
