"""A loop over time as one Mosaic GPU kernel, with a thread for each lane."""
