"""People as teachers: their tasks going out, by file, Label Studio or a page, and their answers coming in."""
