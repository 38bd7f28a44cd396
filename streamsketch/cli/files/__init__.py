"""What `publish` and `multiply` need for files."""
