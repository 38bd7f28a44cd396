"""What is stored: snapshots, partials and progress, and how a file is replaced."""
