"""Tables, figures and self-contained pages, in which the user's text stays text."""
