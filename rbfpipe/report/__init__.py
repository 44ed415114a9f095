"""A store as people see it: `page` writes the HTML report, and `wording` is shared with the terminal."""
