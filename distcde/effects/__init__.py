"""A study of treatment effects: select, fit inside each training fold, and score the held-out rows."""
