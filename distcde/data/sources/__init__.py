"""Tables that are Python objects, and the one door through which all data comes in."""
