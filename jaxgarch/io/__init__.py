"""Reading series from files, and saving results."""
