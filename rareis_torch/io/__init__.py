"""Files that come from users, and files that are written for them."""
