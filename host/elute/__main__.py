"""The entry point of the `elute` command."""

import atexit
import gc

from elute.workflows.process_setup import configure_process
lazy from elute import cli


def main() -> None:
    configure_process()
    atexit.register(gc.freeze)  # skips garbage collection at exit
    cli.main()


if __name__ == "__main__":
    main()
