"""A study of treatment effects: select and fit inside each training fold, then score the held-out rows."""
