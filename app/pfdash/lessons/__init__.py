"""Short guided tours of the page, kept as plain files."""
