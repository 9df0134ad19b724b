"""Assembling the features into an application, and running it."""
