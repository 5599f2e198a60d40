"""Figures, drawn from frames and arrays. Results import them when asked to plot."""
