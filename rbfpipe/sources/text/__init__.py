"""Text tables: `stream` gives UTF-8 lines, `layout` finds the table in them, and `rows` parses it."""
