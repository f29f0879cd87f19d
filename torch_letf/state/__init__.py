"""Named, shaped and labelled fields, and the flat states that filters take."""
