"""The HTTP toolkit that features are built from. It knows no feature."""
