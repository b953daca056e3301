"""Short guided tours of the dashboard, stored as TOML files."""
