"""The pages about campaigns and their ads."""
