"""Final passes: removing a known blur, tile by tile."""
