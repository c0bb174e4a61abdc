"""Reading users' tables. This package knows no instance."""
