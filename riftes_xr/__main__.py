"""``python -m riftes_xr`` is the ``riftes`` command."""

from riftes_xr.cli import main

if __name__ == "__main__":
    main()
