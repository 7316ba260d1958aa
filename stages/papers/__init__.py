"""The published methods, each whole and in the notation of its paper."""
