"""What the frames say about the sharp picture, given their PSFs and their recording."""
