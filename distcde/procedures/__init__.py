"""The methods, as recipes that alternate rounds of tasks with decisions."""
