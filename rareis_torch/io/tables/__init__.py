"""The one reader of users' tables: delimited text, workbooks and data frames."""
