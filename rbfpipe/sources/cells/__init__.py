"""One column of any type, or of text in any spelling, as `numbers`, `angles`, `times` or `labels`.

`dates` reads times that are written as text, and `time_parts` those that are split over columns.
"""
