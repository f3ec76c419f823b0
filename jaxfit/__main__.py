"""Run the command line as `python -m jaxfit`."""

from jaxfit.cli.main import main

if __name__ == "__main__":
    main()
