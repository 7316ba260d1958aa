"""One job, from its options to its record."""
