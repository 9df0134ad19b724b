"""Definition 6: ad auctions as matching markets. For the service, and not public."""
