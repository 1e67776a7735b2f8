"""What a run's checks measure, and its result."""
