"""A loop over time as one Mosaic GPU kernel, with a thread for each lane.

The body must keep its lanes apart, and read or write a table one row at a time. Divisions and roots
are within two units of the last place, and are not correctly rounded.
"""
