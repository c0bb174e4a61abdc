"""Agents from the literature, simple floors, and adaptors."""
