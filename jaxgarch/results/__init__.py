"""What every result shares: printing and export."""
