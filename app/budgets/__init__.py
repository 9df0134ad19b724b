"""What a campaign has spent and may spend, and its pace."""
