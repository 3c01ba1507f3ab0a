"""The `distcde` program, and `python -m distcde`."""

import atexit
import gc

from distcde.cli import main


def run() -> None:
    # The libraries make a million objects that live to the end, and collecting among them costs a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    main(prog_name="distcde")


if __name__ == "__main__":
    run()
