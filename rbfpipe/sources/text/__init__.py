"""Text tables: `stream` gives UTF-8 lines, `dialect` finds the table in them, and `rows` parses it."""
