"""Reading users' tables: a source gives cells, and cells give records. This package knows no instance.

docs/data.md has the common rules. These rarer cases are read:

- Text that is not UTF-8 or UTF-16 is Windows-1252, with a warning. A `sep=` line names the delimiter.
- A header that is one field short, as R writes it, leaves the first column to the names.
- A header split by spaces, over rows with tabs, needs a word for each column and one usual heading.
- In a wide table, the column of text that is headed `task` gives the names. Otherwise the first does, with as many more
  as tell the rows apart. Tasks without names are numbered from 0.
- A line that starts with `#` and has several fields is a row, unless spaces separate the fields.
- A JSON list of records may lie inside an object. Its row 1, in an error, is the first record.
- A study's export needs no option: its column `count` is the `count_column`.

These are errors:

- A table that looks long but lacks the usual headings, since two columns of names cross each other.
- A formula that was never calculated, which includes XlsxWriter's 0 in a workbook marked for recalculation.
- A quote that is never closed, a ditto mark, or a quoted field with a line that looks like a row.
- A short row where spaces separate the fields, and a zip archive that is no workbook.

These give a warning:

- Names that differ only in a full stop or in letter width, and in a wide table of items in letter case.
- A last row or column that is the mean or the sum of the others, and a column far larger than the others.
- An unused column that is named like a count, tells pooled rows apart, or names a metric that differs by task.
"""
