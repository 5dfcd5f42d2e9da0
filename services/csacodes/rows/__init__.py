"""What the owner of a table does to its own rows, on plain data, and the exact sums over them."""
