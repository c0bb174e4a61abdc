"""Live studies: an agent on real measurements, kept in one file. docs/studies.md is their manual."""
