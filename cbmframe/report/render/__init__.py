"""One renderer for each format of a summary. Each escapes every string it is given."""
