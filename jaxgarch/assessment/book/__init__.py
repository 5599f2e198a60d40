"""The risk of a book of positions, in money."""
