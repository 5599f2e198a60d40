"""The conditional correlation models: CCC, DCC and asymmetric DCC."""
