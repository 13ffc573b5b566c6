"""What a design minimises: the variance for white noise or for scenes, or a user's function."""
