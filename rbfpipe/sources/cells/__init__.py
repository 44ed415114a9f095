"""One column of any type, or of text in any spelling, as `numbers`, `angles`, `times` or `labels`.

`dates` reads times that are written as text, and `time_parts` those that are split over columns. `spelling`
gathers what the config and the units say about how cells are written.
"""
