"""What sharp pictures look like. One prior a file."""
