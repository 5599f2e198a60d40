"""Portfolios: conditional correlation models over any margins, and what follows from them."""
