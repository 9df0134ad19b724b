"""The pages about auctions."""
