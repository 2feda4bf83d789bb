"""From what the user wrote to a checked problem in flat float64 coordinates."""
