"""What all of the service shares: settings, errors, logs, metrics, time and money."""
