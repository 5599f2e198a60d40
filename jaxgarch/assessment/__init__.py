"""`assess`: from returns to the risk figures that we stand behind, with no choices to make."""
