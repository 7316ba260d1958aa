"""The swappable halves of an alternation. One step a file."""
