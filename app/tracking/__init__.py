"""What shoppers do: the events that their browsers report, and their purchases."""
