"""Checks of input, errors, and safe writing of files. Every other folder may use these."""
