"""Reading users' tables: a source gives cells, and cells give records. This package knows no instance."""
