"""The second stage: the correlation parameters, from the margins' residuals."""
