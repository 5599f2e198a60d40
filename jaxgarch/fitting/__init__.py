"""Fits of one series or many, what follows from a fit, selection and simulation."""
