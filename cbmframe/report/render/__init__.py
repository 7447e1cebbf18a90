"""The formats of a summary. Each is a module here, whose `render` escapes every string."""
