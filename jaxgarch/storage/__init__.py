"""`save` and `load`, the stored schema and its migrations."""
